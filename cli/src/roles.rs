//! `remit operator`, `remit webhook` and `remit authority`: the servers that the chart runs.

use std::net::SocketAddr;
use std::path::PathBuf;

use remit_transport::telemetry;
use serde_json::Value;

use crate::outcome::Outcome;

#[derive(clap::Args)]
struct Server {
    /// The namespace that Remit is installed in
    #[arg(long, env = "REMIT_NAMESPACE", default_value = "remit-system")]
    namespace: String,
    /// Where to serve HTTPS
    #[arg(long, value_name = "ADDR", default_value = "[::]:8443")]
    listen: SocketAddr,
    /// Where to serve /ready, /live and /metrics
    #[arg(long, value_name = "ADDR", default_value = "[::]:9090")]
    admin_listen: SocketAddr,
}

/// A server's last words are a line of its log like any other.
fn logged(served: anyhow::Result<()>) -> Outcome {
    served
        .inspect_err(|error| tracing::error!("{error:#}"))
        .map_or(Outcome::Exit(2), |()| Outcome::Success)
}

#[derive(clap::Args)]
pub(crate) struct AuthorityArgs {
    #[command(flatten)]
    server: Server,
    /// The mounted Secret that the operator keeps
    #[arg(long, value_name = "DIR", default_value = "/var/run/remit/secrets")]
    secrets_dir: PathBuf,
    /// Where the database lives
    #[arg(long, value_name = "DIR", default_value = "/var/lib/remit")]
    state: PathBuf,
}

pub(crate) async fn authority(args: AuthorityArgs) -> anyhow::Result<Outcome> {
    telemetry::init();
    let AuthorityArgs { server: Server { namespace, listen, admin_listen }, secrets_dir, state } =
        args;
    let served = remit_authority::run(remit_authority::Config {
        namespace,
        secrets_dir,
        state_dir: state,
        listen,
        admin_listen,
    })
    .await;
    Ok(logged(served))
}

#[derive(clap::Args)]
pub(crate) struct OperatorArgs {
    #[command(flatten)]
    server: Server,
    /// The image that the authority runs
    #[arg(long, env = "REMIT_IMAGE")]
    image: String,
    /// Fields for the authority's pod spec that say where it runs, such as tolerations
    #[arg(long, env = "REMIT_PLACEMENT", value_name = "JSON", default_value = "{}", value_parser = json_object)]
    placement: Value,
    /// Apply Governor/default with this spec
    #[arg(long, env = "REMIT_GOVERNOR", value_name = "JSON", value_parser = json_object)]
    governor: Option<Value>,
}

fn json_object(text: &str) -> serde_json::Result<Value> {
    serde_json::from_str(text).map(Value::Object)
}

pub(crate) async fn operator(args: OperatorArgs) -> anyhow::Result<Outcome> {
    telemetry::init();
    let OperatorArgs {
        server: Server { namespace, listen, admin_listen },
        image,
        placement,
        governor,
    } = args;
    let served = remit_operator::run(remit_operator::Config {
        namespace,
        image,
        placement,
        governor,
        listen,
        admin_listen,
    })
    .await;
    Ok(logged(served))
}

#[derive(clap::Args)]
pub(crate) struct WebhookArgs {
    #[command(flatten)]
    server: Server,
    /// The image that sidecars run
    #[arg(long, env = "REMIT_IMAGE")]
    image: String,
    /// The mounted Secret that the operator keeps
    #[arg(long, value_name = "DIR", default_value = "/var/run/remit/secrets")]
    secrets_dir: PathBuf,
}

pub(crate) async fn webhook(args: WebhookArgs) -> anyhow::Result<Outcome> {
    telemetry::init();
    let WebhookArgs { server: Server { namespace, listen, admin_listen }, image, secrets_dir } =
        args;
    let config = remit_webhook::Config {
        namespace,
        sidecar_image: image,
        sidecar_pull_policy: None,
        secrets_dir,
        listen,
        admin_listen,
    };
    Ok(logged(remit_webhook::run(config).await))
}
