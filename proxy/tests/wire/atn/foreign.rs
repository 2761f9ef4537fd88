//! An origin that is not Remit. A script changes what it publishes and says, one fault at a time.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::{StatusCode, Uri};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use remit_protocols::atn::{Algorithm, Jws, SigningKey, digest};
use remit_transport::server::serve_tls;
use remit_transport::shutdown::CancellationToken;
use remit_transport::tls::ServerTls;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::install::Ca;
use super::{patched, schema};

pub(super) struct Foreign {
    pub(super) origin: String,
    ca: Ca,
    /// By document, the changes to make before signing. See [`Foreign::signed`] for what may follow it.
    script: Value,
    documents: Mutex<HashMap<String, String>>,
    /// The path of each GET, and each message.
    pub(super) heard: Mutex<Vec<Value>>,
}

fn key(holder: &str) -> SigningKey {
    SigningKey::derive(&[5; 32], Algorithm::Es256, holder).unwrap()
}

pub(super) fn in_minutes(minutes: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_mins(minutes)
}

fn capability() -> Value {
    json!({
        "id": "data-read", "schema": schema(), "actions": ["read"], "resources": ["*"], "effects": "read_only",
        "external_calls": "forbidden", "sub_invocations": "forbidden", "persistence": "none",
        "resource_bounds": {"max_duration_seconds": 1800},
    })
}

impl Foreign {
    /// `{origin}` in the script stands for its own.
    pub(super) async fn start(script: &Value) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (origin, ca) = (format!("https://{}", listener.local_addr().unwrap()), Ca::new());
        let tls = ServerTls::new(&ca.issue("127.0.0.1")).unwrap();
        let script = script.to_string().replace("{origin}", &origin).parse().unwrap();
        let foreign = Arc::new(Self {
            origin,
            ca,
            script,
            documents: Mutex::default(),
            heard: Mutex::default(),
        });
        foreign.publish();
        let routes = axum::Router::new().fallback(answer).with_state(foreign.clone());
        tokio::spawn(serve_tls(listener, tls, routes, CancellationToken::new()));
        foreign
    }

    pub(super) fn agent(&self) -> String {
        format!("{}/agent", self.origin)
    }

    /// Its entry in a partner's `federation`.
    pub(super) fn listing(&self) -> Value {
        let keys = [json!(key("root").public()).to_string()];
        self.scripted(
            "listing",
            json!({"origin": self.origin, "caBundle": self.ca.pem(), "keys": keys}),
        )
    }

    fn scripted(&self, name: &str, document: Value) -> Value {
        self.script.get(name).into_iter().fold(document, patched)
    }

    /// The script's `tampered` and `unsigned` each name a document to spoil after signing.
    pub(super) fn signed(&self, name: &str, document: Value, signer: &str) -> String {
        let document = self.scripted(name, document);
        let mut jws = Jws::sign(&document, &key(signer)).unwrap().to_json();
        if self.script["tampered"] == name {
            jws["payload"] =
                BASE64.encode(patched(document, &json!({"more": 1})).to_string()).into();
        }
        if self.script["unsigned"] == name {
            (jws["protected"], jws["signature"]) =
                (BASE64.encode(r#"{"alg":"none"}"#).into(), "".into());
        }
        jws.to_string()
    }

    pub(super) fn serve(&self, path: &str, text: String) {
        self.documents.lock().insert(path.to_owned(), text);
    }

    /// Signs all of its documents, which gives them new digests.
    pub(super) fn publish(&self) {
        let (id, origin) = (self.agent(), &self.origin);
        let department =
            format!("did:web:{}:ops", origin.replace("https://", "").replace(':', "%3A"));
        let link = |name, issuer: &str, subject: &str, signer| {
            let link = json!({
                "issuer": issuer, "subject": subject, "scope": ["data-read"], "issued_at": in_minutes(-1),
                "valid_until": in_minutes(90), "revocation": format!("{origin}/revoked"),
            });
            Jws::sign(&self.scripted(name, link), &key(signer)).unwrap().to_embedded()
        };
        let chain = [
            link("root", "did:example:root", &department, "root"),
            link("leaf", &department, &format!("agent:{id}"), "ops"),
        ];
        let capabilities = [self.scripted("capability", capability())];
        let mut entry = json!({"id": id, "key": key("agent").public(), "handshake_endpoint": format!("{origin}/hs")});
        for (name, kind, content) in [
            ("manifest", "capability", json!({"capabilities": capabilities, "x-clearance": "L2"})),
            ("delegation", "delegation", json!({"chain": chain})),
            (
                "provenance",
                "provenance",
                json!({"runtime": {"evidence_type": "RATS", "evidence": {"quote": "q"}}}),
            ),
        ] {
            let head = json!({"v": format!("atn-{kind}-1"), "agent_id": id, "valid_until": in_minutes(90)});
            let signed = self.signed(name, patched(head, &content), "agent");
            entry[format!("{name}_url")] = format!("{origin}/{kind}").into();
            entry[format!("{name}_digest")] = digest(&signed).into();
            self.serve(&format!("/{kind}"), signed);
        }
        let index = json!({
            "v": "atn1", "origin": origin, "issued_at": in_minutes(-1), "not_after": in_minutes(90),
            "agents": [{"id": "odd", "key": {"kty": "RSA"}}, self.scripted("entry", entry)],
        });
        self.serve("/.well-known/atn", self.signed("index", index, "root"));
        self.serve("/revoked", self.scripted("revocation", json!({"revoked": false})).to_string());
        self.serve(
            "/ops/did.json",
            json!({"verificationMethod": [{"publicKeyJwk": key("ops").public()}]}).to_string(),
        );
    }

    fn party(&self) -> Value {
        let documents = self.documents.lock();
        let artifacts = ["capability", "delegation", "provenance"]
            .map(|kind| (kind, json!({"digest": digest(&documents[&format!("/{kind}")])})));
        self.scripted(
            "party",
            json!({"agent_id": self.agent(), "artifacts": Value::from_iter(artifacts)}),
        )
    }

    /// A signed message of this type.
    pub(super) fn message(&self, kind: &str, content: Value) -> String {
        let nonce = remit_transport::random::uuid().unwrap();
        let head = json!({"v": "ath1", "type": kind, "nonce": nonce, "timestamp": in_minutes(0)});
        self.signed(kind, patched(head, &content), "agent")
    }

    pub(super) fn hello(&self, changes: Value) -> String {
        let request =
            json!({"capability_ids": ["data-read"], "duration_seconds": 600, "purpose": "p"});
        let hello = json!({"supported_versions": ["ath1", "ath2"], "initiator": self.party(), "requested_scope": request});
        self.message("hello", patched(hello, &changes))
    }

    pub(super) fn countersigned(&self, receipt: &Value) -> String {
        Jws::from_json(receipt).unwrap().countersigned(&key("agent")).unwrap().to_json().to_string()
    }

    /// As a responder. The script's `haggles` is how many of its offers last longer than was asked.
    fn respond(&self, message: &Value) -> Response {
        let heard = self.heard.lock().clone();
        let hello = heard.iter().rfind(|it| it["type"] == "hello").cloned().unwrap_or_default();
        let counters = heard.iter().filter(|it| it["type"] == "counter").count() as u64;
        match message["type"].as_str() {
            Some("hello" | "counter") => {
                let seconds =
                    if self.script["haggles"].as_u64() > Some(counters) { 9999 } else { 600 };
                let capabilities =
                    [self.scripted("offered", self.scripted("capability", capability()))];
                let offer = json!({
                    "selected_version": "ath1", "supported_versions_echo": hello["supported_versions"],
                    "responder": self.party(), "in_reply_to_nonce": message["nonce"],
                    "offered_scope": {"capabilities": capabilities, "duration_seconds": seconds, "purpose": "research"},
                });
                self.message("offer", offer).into_response()
            }
            Some("accept") => {
                let (mut digests, now) = (json!({}), in_minutes(0));
                for (role, party) in
                    [("initiator", hello["initiator"].clone()), ("responder", self.party())]
                {
                    for (kind, reference) in party["artifacts"].as_object().into_iter().flatten() {
                        digests[format!("{role}_{kind}")] = reference["digest"].clone();
                    }
                }
                let receipt = json!({
                    "session_id": message["nonce"], "initiator_id": hello["initiator"]["agent_id"],
                    "responder_id": self.agent(), "agreed_scope": message["agreed_scope"], "artifact_digests": digests,
                    "issued_at": now, "expires_at": now + SignedDuration::from_secs(600),
                });
                self.message("receipt", receipt).into_response()
            }
            _ => StatusCode::NO_CONTENT.into_response(),
        }
    }
}

async fn answer(State(foreign): State<Arc<Foreign>>, uri: Uri, body: Bytes) -> Response {
    if let Ok(jws) = Jws::parse(&body) {
        foreign.heard.lock().push(jws.unverified().clone());
        return foreign.respond(jws.unverified());
    }
    foreign.heard.lock().push(uri.path().into());
    let found = foreign.documents.lock().get(uri.path()).cloned();
    match uri.path() {
        "/moved" => (StatusCode::FOUND, [("location", "/capability")]).into_response(),
        "/silent" => std::future::pending().await,
        _ => found.ok_or(StatusCode::NOT_FOUND).into_response(),
    }
}
