//! Reads from a local proxy's state, or from the cluster's authority through the API server.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use http_body_util::BodyExt;
use k8s_openapi::api::authentication::v1::{TokenRequest, TokenRequestSpec};
use k8s_openapi::api::core::v1::ServiceAccount;
use kube::client::Body;
use kube::{Api, Client};
use remit_authority::Local;
use remit_core::audit::key_to_pem;
use remit_core::messages::{AUDITOR_ACCOUNT, AUTHORITY_AUDIENCE, TOKEN_HEADER};

use crate::cluster::{ClusterArgs, namespace_name};

/// The shortest life that the API server gives a token.
const TOKEN_SECONDS: i64 = 600;

#[derive(clap::Args)]
pub(super) struct Source {
    /// Read the state folder of `remit proxy`, such as ~/.aip, and not the cluster
    #[arg(long, value_name = "DIR", conflicts_with_all = ["kubeconfig", "context", "remit_namespace"])]
    state: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterArgs,
    /// The namespace that Remit is installed in
    #[arg(long, default_value = "remit-system", value_name = "NAMESPACE", value_parser = namespace_name)]
    remit_namespace: String,
}

#[derive(clap::Args)]
pub(super) struct ExportArgs {
    #[command(flatten)]
    source: Source,
    /// Only this namespace's records [default: the context's namespace if it is governed, or else all]
    #[arg(short, long, conflicts_with = "state", value_parser = namespace_name)]
    namespace: Option<String>,
    /// The records of every namespace
    #[arg(short = 'A', long, conflicts_with_all = ["state", "namespace"])]
    all_namespaces: bool,
}

pub(super) async fn export(args: ExportArgs) -> anyhow::Result<()> {
    let ExportArgs { source, namespace, all_namespaces } = args;
    if let Some(dir) = source.state {
        return Local::export(&dir, &mut stdout()).await;
    }
    let client = source.cluster.client().await?;
    let remit = source.remit_namespace.as_str();
    let current =
        Some(client.default_namespace()).filter(|current| !all_namespaces && *current != remit);
    let own = namespace.as_deref().or(current);
    // A team has its namespace's auditor. Remit's own also reaches namespaces that have since been deleted.
    let (token, only) = match own {
        Some(own) => match auditor_token(&client, own).await {
            Ok(token) => (token, Some(own)),
            Err(refused) => {
                (auditor_token(&client, remit).await.map_err(|_| refused)?, namespace.as_deref())
            }
        },
        None => (auditor_token(&client, remit).await?, None),
    };
    let path = only.map_or_else(|| "audit".to_owned(), |only| format!("audit?namespace={only}"));
    print_from_authority(&client, remit, &path, Some(&token)).await
}

pub(super) async fn key(source: Source) -> anyhow::Result<()> {
    match source.state {
        Some(dir) => Ok(stdout().write_all(key_to_pem(&Local::export_key(&dir)?).as_bytes())?),
        None => {
            print_from_authority(
                &source.cluster.client().await?,
                &source.remit_namespace,
                "audit/key",
                None,
            )
            .await
        }
    }
}

async fn auditor_token(client: &Client, namespace: &str) -> anyhow::Result<String> {
    let spec = TokenRequestSpec {
        audiences: vec![AUTHORITY_AUDIENCE.to_owned()],
        expiration_seconds: Some(TOKEN_SECONDS),
        bound_object_ref: None,
    };
    let issued = Api::<ServiceAccount>::namespaced(client.clone(), namespace)
        .create_token_request(
            AUDITOR_ACCOUNT,
            &Default::default(),
            &TokenRequest { spec, ..TokenRequest::default() },
        )
        .await
        .map_err(|error| match error {
            kube::Error::Api(status) => anyhow!("{}", status.message),
            other => anyhow!("{other}"),
        })
        .with_context(|| {
            format!("cannot get a token for service account {namespace}/{AUDITOR_ACCOUNT}")
        })?;
    Ok(issued.status.context("the API server issued no token")?.token)
}

async fn print_from_authority(
    client: &Client,
    remit: &str,
    path: &str,
    token: Option<&str>,
) -> anyhow::Result<()> {
    let mut request = http::Request::get(format!(
        "/api/v1/namespaces/{remit}/services/https:remit-authority:443/proxy/v1/{path}"
    ));
    if let Some(token) = token {
        request = request.header(TOKEN_HEADER, token);
    }
    let sent = client.send(request.body(Body::empty())?).await;
    let (head, mut body) =
        sent.map_err(|error| anyhow!("cannot reach the cluster: {error}"))?.into_parts();
    if !head.status.is_success() {
        let text = body.collect_bytes().await?;
        let status = serde_json::from_slice::<kube::core::Status>(&text);
        let why = status
            .map_or_else(|_| String::from_utf8_lossy(&text).into_owned(), |status| status.message);
        anyhow::bail!("cannot read from the authority in {remit} ({}): {why}", head.status);
    }
    while let Some(frame) = body.frame().await {
        if let Some(data) = frame.context("the authority's answer was cut off")?.data_ref() {
            stdout().write_all(data)?;
        }
    }
    Ok(())
}
