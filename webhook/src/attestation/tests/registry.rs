//! A registry on loopback that serves whatever a test puts in it.

use super::super::{Access, Error, Verified, Verifier};
use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use parking_lot::Mutex;
use remit_crds::{
    attestation::Registry,
    image::{Digest, ImageRef},
};
use serde_json::{Value, json};
use std::{collections::HashMap, sync::Arc};

pub(super) const BUNDLE: &str = "application/vnd.dev.sigstore.bundle.v0.3+json";
type Intercept = Box<dyn Fn(&str, &HeaderMap) -> Option<Response> + Send>;

#[derive(Clone)]
pub(super) struct StandIn {
    pub(super) host: String,
    state: Arc<Mutex<Contents>>,
}

#[derive(Default)]
struct Contents {
    documents: HashMap<String, Vec<u8>>,
    requests: Vec<String>,
    intercept: Option<Intercept>,
}

impl StandIn {
    pub(super) async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let this = Self { host: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let router = Router::new().fallback(serve).with_state(this.state.clone());
        tokio::spawn(async { axum::serve(listener, router).await });
        this
    }

    /// Answers in the registry's place whenever `answer` gives a response for a path and query.
    pub(super) fn intercept(
        &self,
        answer: impl Fn(&str, &HeaderMap) -> Option<Response> + Send + 'static,
    ) {
        self.state.lock().intercept = Some(Box::new(answer));
    }

    pub(super) fn requests(&self) -> Vec<String> {
        self.state.lock().requests.clone()
    }

    pub(super) fn put(&self, resource: &str, content: impl ToString) {
        self.state.lock().documents.insert(resource.into(), content.to_string().into_bytes());
    }

    /// Stores content under its digest, as a blob and as a manifest.
    pub(super) fn store(&self, content: &Value) -> Digest {
        let digest = Digest::of(content.to_string().as_bytes());
        self.put(&format!("blobs/{digest}"), content);
        self.put(&format!("manifests/{digest}"), content);
        digest
    }

    pub(super) fn push_image(&self, user: &str) -> Digest {
        let config = self.store(&json!({"config": {"User": user}}));
        self.tag(json!({"config": {"digest": config}, "layers": []}))
    }

    pub(super) fn tag(&self, manifest: Value) -> Digest {
        self.put("manifests/latest", &manifest);
        self.store(&manifest)
    }

    /// Stores a bundle, and gives the descriptor that lists it as a referrer.
    pub(super) fn referrer(&self, bundle: &Value) -> Value {
        let manifest = json!({"layers": [{"mediaType": BUNDLE, "digest": self.store(bundle)}]});
        json!({"artifactType": BUNDLE, "digest": self.store(&manifest)})
    }

    pub(super) fn attach(&self, subject: &Digest, bundles: &[Value]) {
        let referrers: Vec<_> = bundles.iter().map(|bundle| self.referrer(bundle)).collect();
        self.put(&format!("referrers/{subject}"), json!({"manifests": referrers}));
    }

    pub(super) fn image(&self) -> ImageRef {
        format!("{}/app", self.host).parse().unwrap()
    }

    pub(super) fn access(&self) -> Access {
        Access::new(&[Registry {
            host: self.host.clone(),
            plain_http: Some(true),
            ..Registry::default()
        }])
    }

    pub(super) async fn verify(&self, digest: &Digest, policy: &Value) -> Result<Verified, Error> {
        let policy = serde_json::from_value(policy.clone()).unwrap();
        Verifier::new().patient().verify(&self.image(), digest, &policy, &self.access()).await
    }
}

async fn serve(State(state): State<Arc<Mutex<Contents>>>, request: Request) -> Response {
    let (mut state, target) = (state.lock(), request.uri().to_string());
    state.requests.push(format!("{} {target}", request.method()));
    if let Some(response) =
        state.intercept.as_ref().and_then(|answer| answer(&target, request.headers()))
    {
        return response;
    }
    let mut segments = target.rsplit('/');
    let (name, kind) = (segments.next().unwrap(), segments.next().unwrap_or_default());
    match state.documents.get(&format!("{kind}/{name}")) {
        Some(content) => {
            ([("docker-content-digest", Digest::of(content).to_string())], content.clone())
                .into_response()
        }
        None => StatusCode::NOT_FOUND.into_response(),
    }
}
