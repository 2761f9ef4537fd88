//! SVIDs from a cert-manager issuer, through CertificateRequests in Remit's namespace.

use std::time::Duration;

use anyhow::Context as _;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use kube::Api;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ListParams, PostParams,
};
use kube::runtime::wait::await_condition;
use remit_core::messages::SvidResponse;
use remit_crds::kinds::IssuerReference;
use serde_json::{Value, json};

use crate::context::Context;
use crate::owned::{dynamic_api, failure};

const KIND: &str = "CertificateRequest";
/// Well inside the sidecar's own timeout. It asks again with the same key, and finds the same request.
const PATIENCE: Duration = Duration::from_secs(4);
const ABANDONED_AFTER_SECONDS: i64 = 3600;

pub(crate) enum Progress {
    Issued(SvidResponse),
    Waiting(String),
    Denied(String),
}

pub(crate) struct Request<'a> {
    /// The same for as long as the key is.
    pub(crate) name: String,
    pub(crate) csr: &'a str,
    pub(crate) spiffe_id: &'a str,
    pub(crate) lifetime: Duration,
    pub(crate) issuer: &'a IssuerReference,
}

fn api(context: &Context) -> Api<DynamicObject> {
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("cert-manager.io", "v1", KIND));
    dynamic_api(&context.client, &resource, &context.config.namespace)
}

/// Makes the request unless it exists, and deletes it once it has its answer.
pub(crate) async fn request(context: &Context, request: Request<'_>) -> anyhow::Result<Progress> {
    let (api, name) = (api(context), request.name.as_str());
    let new = json!({
        "apiVersion": "cert-manager.io/v1",
        "kind": KIND,
        "metadata": {
            "name": name,
            "labels": {"app.kubernetes.io/name": "remit"},
            "annotations": {"remit.dev/spiffe-id": request.spiffe_id},
        },
        "spec": {
            "request": BASE64.encode(request.csr),
            "issuerRef": request.issuer,
            "duration": format!("{}s", request.lifetime.as_secs()),
            "usages": ["digital signature", "client auth", "server auth"],
        },
    });
    match api.create(&PostParams::default(), &serde_json::from_value(new)?).await {
        Err(kube::Error::Api(status)) if status.is_already_exists() => {}
        created => drop(created.map_err(|error| failure("create", KIND, name, error))?),
    }
    let is_answered = |now: Option<&DynamicObject>| {
        now.is_none_or(|now| !matches!(progress(name, &now.data), Ok(Progress::Waiting(_))))
    };
    drop(tokio::time::timeout(PATIENCE, await_condition(api.clone(), name, is_answered)).await);
    let progress = progress(
        name,
        &api.get(name).await.map_err(|error| failure("read", KIND, name, error))?.data,
    );
    if !matches!(progress, Ok(Progress::Waiting(_))) {
        // What this fails to delete, `sweep` does.
        api.delete(name, &DeleteParams::default()).await.ok();
    }
    progress
}

fn progress(name: &str, request: &Value) -> anyhow::Result<Progress> {
    let conditions = request
        .pointer("/status/conditions")
        .and_then(Value::as_array)
        .map_or(&[][..], Vec::as_slice);
    let text = |condition: &Value, field| {
        condition.get(field).and_then(Value::as_str).unwrap_or_default().to_owned()
    };
    let find = |kind: &str, status: &str| {
        conditions.iter().find(|c| text(c, "type") == kind && text(c, "status") == status)
    };
    let failed = find("Ready", "False")
        .filter(|ready| ["Failed", "Denied"].contains(&text(ready, "reason").as_str()));
    if let Some(end) = find("Denied", "True").or(find("InvalidRequest", "True")).or(failed) {
        return Ok(Progress::Denied(format!(
            "{KIND}/{name} was refused: {}: {}",
            text(end, "reason"),
            text(end, "message")
        )));
    }
    let pem = |field| {
        String::from_utf8(BASE64.decode(request.get("status")?.get(field)?.as_str()?).ok()?).ok()
    };
    let (Some(_), Some(certificate)) = (find("Ready", "True"), pem("certificate")) else {
        let awaited = if find("Approved", "True").is_some() { "its issuer" } else { "approval" };
        return Ok(Progress::Waiting(format!("{KIND}/{name} is waiting for {awaited}")));
    };
    // An issuer may give less time than was asked for.
    let (_, leaf) = x509_parser::pem::parse_x509_pem(certificate.as_bytes())
        .context("the issued certificate is not PEM")?;
    let left =
        leaf.parse_x509()?.validity().not_after.timestamp() - jiff::Timestamp::now().as_second();
    let (lifetime_seconds, roots) =
        (left.try_into().unwrap_or_default(), pem("ca").unwrap_or_default());
    Ok(Progress::Issued(SvidResponse {
        certificate,
        lifetime_seconds,
        roots,
        bundle_keys: Default::default(),
    }))
}

/// Deletes the requests of pods that went away while they waited. It fails if cert-manager is not installed.
pub(crate) async fn sweep(context: &Context) -> anyhow::Result<()> {
    let (api, now) = (api(context), jiff::Timestamp::now().as_second());
    let ours =
        api.list_metadata(&ListParams::default().labels("app.kubernetes.io/name=remit")).await;
    for request in ours
        .map_err(|error| failure("list", KIND, "*", error))
        .context("is cert-manager installed?")?
    {
        let age =
            request.metadata.creation_timestamp.map_or(0, |created| now - created.0.as_second());
        if let Some(name) = request.metadata.name.filter(|_| age > ABANDONED_AFTER_SECONDS) {
            api.delete(&name, &DeleteParams::default())
                .await
                .map_err(|error| failure("delete", KIND, &name, error))?;
        }
    }
    Ok(())
}
