//! Sanctions lists, kept in memory and fetched again when they are due.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{IntGaugeVec, Opts, Registry};
use remit_core::audit::sha256_hex;
use remit_core::payment::{ListFormat, ListVersion, NameIndex, Sanctions};
use reqwest::{Client, Response, StatusCode, Url, header};
use tokio::sync::watch;
use tokio::time::timeout;

use super::formats;
use super::gates::{plainly, read};

/// Several times OFAC's.
const MAX_FILE: usize = 32 << 20;
const MAX_REDIRECTS: usize = 5;
const FETCH_LIMIT: Duration = Duration::from_secs(120);
/// How long a payment waits for a list that is on its way.
const PATIENCE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(5);
/// A list that nothing has asked for in this long belongs to a gate that is gone.
const UNUSED: Duration = Duration::from_secs(86_400);

pub(super) struct List {
    pub(super) index: NameIndex,
    pub(super) version: ListVersion,
}

#[derive(Default)]
pub(super) struct Slot {
    list: Option<Arc<List>>,
    fetching: bool,
    /// When the last fetch ended, and why it failed.
    failed: Option<(Timestamp, String)>,
}

/// Where a list comes from.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Origin {
    gate: String,
    url: String,
    format: ListFormat,
}

pub(super) struct Lists {
    /// Each with when it was last asked for.
    slots: Mutex<HashMap<Origin, (watch::Sender<Slot>, Timestamp)>>,
    names: IntGaugeVec,
    stale_at: IntGaugeVec,
}

/// On the wall clock, which also runs while a laptop sleeps.
fn age(since: Timestamp) -> Duration {
    Timestamp::now().duration_since(since).unsigned_abs()
}

impl Slot {
    fn usable(&self, refresh: Duration) -> anyhow::Result<Arc<List>> {
        let state = match &self.list {
            None => "has not been fetched",
            Some(list) if list.index.is_empty() => "is empty",
            Some(list) if age(list.version.fetched_at) >= 2 * refresh => "is stale",
            Some(list) => return Ok(Arc::clone(list)),
        };
        let why = self.failed.as_ref().map(|(_, why)| format!(": {why}")).unwrap_or_default();
        bail!("its list {state}{why}")
    }

    fn is_due(&self, refresh: Duration) -> bool {
        let retry = RETRY.min(refresh);
        let is_old = |list: &Arc<List>| {
            age(list.version.fetched_at) >= if list.index.is_empty() { retry } else { refresh }
        };
        !self.fetching
            && self.list.as_ref().is_none_or(is_old)
            && self.failed.as_ref().is_none_or(|(at, _)| age(*at) >= retry)
    }
}

impl Lists {
    pub(super) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| {
            let gauge = IntGaugeVec::new(Opts::new(name, help), &["gate"])?;
            registry.register(Box::new(gauge.clone())).map(|()| gauge)
        };
        Ok(Self {
            slots: Mutex::default(),
            names: gauge("remit_sanctions_list_names", "Names and aliases on a gate's list.")?,
            stale_at: gauge(
                "remit_sanctions_list_stale_timestamp_seconds",
                "When a gate's list turns stale, unless it is fetched again.",
            )?,
        })
    }

    /// The list, if it is fit to screen against.
    pub(super) async fn current(
        &self,
        gate: &str,
        settings: &Sanctions,
        client: Client,
    ) -> anyhow::Result<Arc<List>> {
        let (mut slot, refresh) = (self.keep_current(gate, settings, client), settings.refresh());
        let settled = slot.wait_for(|slot| !slot.fetching || slot.usable(refresh).is_ok());
        drop(timeout(PATIENCE, settled).await);
        slot.borrow().usable(refresh)
    }

    /// Starts a fetch if one is due.
    pub(super) fn keep_current(
        &self,
        gate: &str,
        settings: &Sanctions,
        client: Client,
    ) -> watch::Receiver<Slot> {
        let (url, format) = (settings.url.clone(), settings.format.unwrap_or_default());
        let (origin, refresh) = (Origin { gate: gate.into(), url, format }, settings.refresh());
        let slot = {
            let mut slots = self.slots.lock();
            slots.retain(|_, (_, asked)| age(*asked) < UNUSED);
            let (slot, asked) = slots.entry(origin.clone()).or_default();
            *asked = Timestamp::now();
            slot.clone()
        };
        let watched = slot.subscribe();
        if !slot.send_if_modified(|slot| {
            slot.is_due(refresh) && !std::mem::replace(&mut slot.fetching, true)
        }) {
            return watched;
        }
        let [names, stale_at] =
            [&self.names, &self.stale_at].map(|it| it.with_label_values(&[gate]));
        let files = slot.borrow().list.as_ref().map_or(0, |list| list.version.sha256.len());
        tokio::spawn(async move {
            let fetched = fetch(&client, &origin, files).await;
            slot.send_modify(|slot| {
                slot.fetching = false;
                match fetched {
                    Ok(list) => {
                        names.set(list.version.names as i64);
                        let life = 2 * refresh.as_secs().cast_signed();
                        stale_at.set(list.version.fetched_at.as_second() + life);
                        (slot.list, slot.failed) = (Some(list.into()), None);
                    }
                    Err(error) => {
                        let error = format!("{error:#}");
                        tracing::warn!(gate = origin.gate, error, "cannot fetch a sanctions list");
                        slot.failed = Some((Timestamp::now(), error));
                    }
                }
            });
        });
        watched
    }
}

/// `had` is how many files the last copy was made from. A mirror may have no aliases, but must not lose them.
async fn fetch(client: &Client, origin: &Origin, had: usize) -> anyhow::Result<List> {
    let (url, format) = (Url::parse(&origin.url)?, origin.format);
    let mut files = vec![read(get(client, url.clone()).await?, MAX_FILE).await?];
    if let Some(url) = aliases_beside(url).filter(|_| format == ListFormat::Ofac) {
        let response = get(client, url).await.context("alt.csv")?;
        if response.status() == StatusCode::NOT_FOUND && had < 2 {
            tracing::warn!(
                gate = origin.gate,
                "no alt.csv is beside the list, so most aliases are missing"
            );
        } else {
            files.push(read(response, MAX_FILE).await.context("alt.csv")?);
        }
    }
    let build = move || {
        let (main, aliases) = files.split_first().context("there is no file")?;
        let index = NameIndex::new(match format {
            ListFormat::Ofac => formats::ofac(main, aliases.first().map(Vec::as_slice))?,
            ListFormat::Plain => formats::plain(main)?,
        });
        let sha256 = files.iter().map(|file| sha256_hex(file)).collect();
        let version = ListVersion { sha256, names: index.len(), fetched_at: Timestamp::now() };
        Ok(List { index, version })
    };
    tokio::task::spawn_blocking(build).await?
}

fn aliases_beside(mut url: Url) -> Option<Url> {
    let (folder, file) = url.path().rsplit_once('/')?;
    let pairs = [("sdn.csv", "alt.csv"), ("SDN.CSV", "ALT.CSV"), ("SDN.csv", "ALT.csv")];
    let (_, aliases) = pairs.into_iter().find(|(main, _)| *main == file)?;
    url.set_path(&format!("{folder}/{aliases}"));
    Some(url)
}

/// Follows redirects, as OFAC's own service needs, but never from HTTPS to anything less.
async fn get(client: &Client, mut url: Url) -> anyhow::Result<Response> {
    for _ in 0..=MAX_REDIRECTS {
        let request = client.get(url.clone()).timeout(FETCH_LIMIT);
        let response = request.send().await.map_err(plainly)?;
        let location = response.headers().get(header::LOCATION);
        let Some(location) = location.filter(|_| response.status().is_redirection()) else {
            return Ok(response);
        };
        let next = url.join(location.to_str()?)?;
        ensure!(url.scheme() == "http" || next.scheme() == "https", "it redirects away from HTTPS");
        url = next;
    }
    bail!("it redirects more than {MAX_REDIRECTS} times")
}
