//! Issues an SVID to the sidecar of a pod that admission has stamped.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::core::v1::Pod;
use kube::api::PostParams;
use kube::{Api, Client};
use remit_core::bundle::spiffe_id;
use remit_core::messages::{SvidRequest, SvidResponse};
use remit_core::pod::SIDECAR_AUDIENCE;
use tokio::sync::Semaphore;

use crate::context::Context;
use crate::pods::RunningPod;

const MAX_REQUEST: usize = 32 * 1024;
/// Anyone in the cluster can ask, and each request costs the API server a review.
static REVIEWS: Semaphore = Semaphore::const_new(32);

type Refusal = (StatusCode, String);

pub(crate) fn routes(context: Arc<Context>) -> Router {
    Router::new()
        .route("/v1/svid", post(answer))
        .layer(DefaultBodyLimit::max(MAX_REQUEST))
        .with_state(context)
}

async fn answer(
    State(context): State<Arc<Context>>,
    Json(request): Json<SvidRequest>,
) -> Result<Json<SvidResponse>, Refusal> {
    let issued = issue(&context, request).await;
    let result = match &issued {
        Ok(_) => "issued",
        Err((status, _)) if status.is_client_error() => "refused",
        Err(_) => "error",
    };
    context.metrics.svids.with_label_values(&[result]).inc();
    issued.map(Json)
}

async fn issue(context: &Context, request: SvidRequest) -> Result<SvidResponse, Refusal> {
    if !context.is_started() {
        return Err(unavailable("the operator is starting"));
    }
    let _turn = REVIEWS.try_acquire().map_err(|_| unavailable("too many requests at once"))?;
    let pod = bound_pod(&context.client, request.token).await?;
    // The stamp and never the label says whose pod it is. The Agent may be gone: its last records must still ship.
    let stamp = RunningPod::read(&pod, &context.keys.stamps).stamp;
    let stamp = stamp.map_err(|why| {
        (StatusCode::FORBIDDEN, format!("the pod was not admitted by Remit: {why}"))
    })?;
    let (id, lifetime) = {
        let snapshot = context.cache.read();
        let governor = snapshot.governor();
        (
            spiffe_id(governor.trust_domain(), &stamp.namespace, &stamp.agent),
            governor.svid_lifetime().to_std(),
        )
    };
    let issued = context.keys.ca.issue_svid(&request.csr, &id, lifetime);
    let certificate = issued.map_err(|error| (StatusCode::BAD_REQUEST, format!("{error:#}")))?;
    tracing::info!(spiffe_id = id, pod = pod.metadata.name, "issued an SVID");
    Ok(SvidResponse { certificate, lifetime_seconds: lifetime.as_secs() })
}

/// The pod that the kubelet got `token` for.
async fn bound_pod(client: &Client, token: String) -> Result<Pod, Refusal> {
    let unauthorized = || {
        (
            StatusCode::UNAUTHORIZED,
            format!("this needs a pod's token for the audience {SIDECAR_AUDIENCE}"),
        )
    };
    if token.is_empty() {
        return Err(unauthorized());
    }
    let spec =
        TokenReviewSpec { token: Some(token), audiences: Some(vec![SIDECAR_AUDIENCE.to_owned()]) };
    let review = TokenReview { spec, ..TokenReview::default() };
    let review = Api::all(client.clone())
        .create(&PostParams::default(), &review)
        .await
        .map_err(unavailable)?;
    let bound = || {
        let status = review.status.filter(|status| status.authenticated == Some(true))?;
        status.audiences?.into_iter().find(|audience| audience == SIDECAR_AUDIENCE)?;
        let user = status.user?;
        let extra = |name| {
            user.extra
                .as_ref()?
                .get(&format!("authentication.kubernetes.io/{name}"))?
                .first()
                .cloned()
        };
        let (namespace, _) =
            user.username.as_ref()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
        Some((namespace.to_owned(), extra("pod-name")?, extra("pod-uid")?))
    };
    let (namespace, name, uid) = bound().ok_or_else(unauthorized)?;
    let pod = Api::<Pod>::namespaced(client.clone(), &namespace)
        .get_opt(&name)
        .await
        .map_err(unavailable)?;
    pod.filter(|pod| pod.metadata.uid.as_ref() == Some(&uid)).ok_or_else(unauthorized)
}

fn unavailable(why: impl ToString) -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, why.to_string())
}
