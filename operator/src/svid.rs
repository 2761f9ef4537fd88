//! Issues an SVID to the sidecar of a pod that admission has stamped.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::core::v1::Pod;
use kube::api::PostParams;
use kube::runtime::events::EventType;
use kube::{Api, Client, Resource};
use rcgen::{CertificateSigningRequestParams, IsCa, PublicKeyData, SanType};
use remit_core::audit::sha256_hex;
use remit_core::bundle::spiffe_id;
use remit_core::messages::{SvidRequest, SvidResponse};
use remit_core::pod::SIDECAR_AUDIENCE;
use tokio::sync::Semaphore;

use crate::cert_manager::{self, Progress};
use crate::context::Context;
use crate::pods::RunningPod;
use crate::status;

const MAX_REQUEST: usize = 32 * 1024;
/// Anyone in the cluster can ask, and each request costs the API server a review.
static REVIEWS: Semaphore = Semaphore::const_new(32);

type Refusal = (StatusCode, String);

/// Whom the certificate is shown to.
#[derive(Clone, Copy, PartialEq)]
enum Audience {
    /// It trusts the built-in CA alone, which signs only for a stamp. Another issuer may sign for anyone.
    Authority,
    Upstreams,
}

pub(crate) fn routes(context: Arc<Context>) -> Router {
    let route =
        |audience| post(move |State(context), Json(request)| answer(context, request, audience));
    Router::new()
        .route("/v1/pass", route(Audience::Authority))
        .route("/v1/svid", route(Audience::Upstreams))
        .layer(DefaultBodyLimit::max(MAX_REQUEST))
        .with_state(context)
}

async fn answer(
    context: Arc<Context>,
    request: SvidRequest,
    audience: Audience,
) -> Result<Json<SvidResponse>, Refusal> {
    let issued = issue(&context, request, audience).await;
    let result = match &issued {
        Ok(_) => "issued",
        Err((status, _)) if status.is_client_error() => "refused",
        Err(_) => "error",
    };
    context.metrics.svids.with_label_values(&[result]).inc();
    issued.map(Json)
}

async fn issue(
    context: &Context,
    request: SvidRequest,
    audience: Audience,
) -> Result<SvidResponse, Refusal> {
    if !context.is_started() {
        return Err(unavailable("the operator is starting"));
    }
    let turn = REVIEWS.try_acquire().map_err(|_| unavailable("too many requests at once"))?;
    let pod = bound_pod(&context.client, request.token).await?;
    drop(turn);
    // The stamp and never the label says whose pod it is. The Agent may be gone: its last records must still ship.
    let stamp = RunningPod::read(&pod, &context.keys.in_force()).stamp;
    let stamp = stamp.map_err(|why| {
        (StatusCode::FORBIDDEN, format!("the pod was not admitted by Remit: {why}"))
    })?;
    let governor = context.cache.read().governor().clone();
    let (id, lifetime) = (
        spiffe_id(governor.trust_domain(), &stamp.namespace, &stamp.agent),
        governor.svid_lifetime().to_std(),
    );
    let key = requested_key(&request.csr, &id)?;

    let Some(provider) = governor.cert_manager().filter(|_| audience == Audience::Upstreams) else {
        let keys = context.keys.in_force();
        let ca = &keys.ca;
        let certificate = ca.issue_svid(&request.csr, &id, lifetime).map_err(unavailable)?;
        tracing::debug!(spiffe_id = id, pod = pod.metadata.name, "issued an SVID");
        return Ok(SvidResponse {
            certificate,
            lifetime_seconds: lifetime.as_secs(),
            roots: ca.trusted().to_owned(),
            bundle_keys: keys.bundle_keys.clone(),
        });
    };
    let name = format!("{}.{}.{:.16}", stamp.namespace, stamp.agent, sha256_hex(&key));
    let request = cert_manager::Request {
        name,
        csr: &request.csr,
        spiffe_id: &id,
        lifetime,
        issuer: &provider.issuer_ref,
    };
    let (reason, refusal) =
        match cert_manager::request(context, request).await.map_err(unavailable)? {
            Progress::Issued(issued) => return Ok(issued),
            Progress::Waiting(why) => ("SvidPending", unavailable(why)),
            Progress::Denied(why) => ("SvidDenied", (StatusCode::FORBIDDEN, why)),
        };
    context
        .events
        .publish(&status::event(EventType::Warning, reason, &refusal.1), &pod.object_ref(&()))
        .await
        .ok();
    Err(refusal)
}

/// The public key of a request that asks for `id` and nothing else. cert-manager signs whatever is asked.
fn requested_key(csr: &str, id: &str) -> Result<Vec<u8>, Refusal> {
    let request = CertificateSigningRequestParams::from_pem(csr).map_err(|error| {
        (StatusCode::BAD_REQUEST, format!("the certificate request is invalid: {error}"))
    })?;
    let params = &request.params;
    let is_plain = matches!(&params.subject_alt_names[..], [SanType::URI(asked)] if asked.as_str() == id)
        && params.distinguished_name.iter().next().is_none()
        && !matches!(params.is_ca, IsCa::Ca(_))
        && params.key_usages.is_empty()
        && params.extended_key_usages.is_empty();
    match is_plain {
        true => Ok(request.public_key.der_bytes().to_vec()),
        false => {
            Err((StatusCode::FORBIDDEN, format!("this pod may ask for {id} and nothing else")))
        }
    }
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
