//! A provider finishes a call that is not a stream although its client has left. Only its reply says what that cost.

use std::time::Duration;

use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::web::Answer;

/// As long as the official SDKs wait by default.
const PATIENCE: Duration = Duration::from_secs(600);
static ABANDONED: Semaphore = Semaphore::const_new(64);

/// If this is dropped early, the exchange goes on in a task of its own.
pub(super) async fn to_its_end(exchange: BoxFuture<'static, Answer>) -> Answer {
    let mut unfinished = Unfinished(None);
    let answer = unfinished.0.insert(exchange).await;
    unfinished.0 = None;
    answer
}

struct Unfinished(Option<BoxFuture<'static, Answer>>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(exchange) = self.0.take()
            && let Ok(place) = ABANDONED.try_acquire()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move {
                drop(timeout(PATIENCE, exchange).await);
                drop(place);
            });
        }
    }
}
