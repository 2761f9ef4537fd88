//! The AIP registry, tokens in both directions, and OIDC, against a Python program that shares no code with Remit.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use jiff::Timestamp;
use remit_e2e::{
    NODE_IP, Namespace, Probe, REGISTRY, REMIT_NAMESPACE, eventually, kubectl, remit, repo_path,
    run, run_with_input, tools_path, unique,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::kill_switch::kill;

const ARGUMENTS: &str = r#"{"query": "drücker", "limit": 3}"#;

pub(crate) fn python(program: &str) -> Command {
    let mut python = Command::new("python");
    python.arg(repo_path("e2e/programs").join(program)).env("PYTHONPATH", tools_path("pypi"));
    python
}

pub(crate) fn peer(args: &[&str]) -> Value {
    run(python("aip_peer.py").args(args)).json()
}

pub(crate) fn authority(method: &str, path: &str, headers: Value, body: &str) -> (u16, String) {
    let get =
        |object, field| kubectl(&["get", "-n", REMIT_NAMESPACE, object, "-o", field]).success();
    let (address, ca) = (
        get("service/remit-authority", "jsonpath={.spec.clusterIP}"),
        get("configmap/remit-roots", r"jsonpath={.data.ca\.crt}"),
    );
    let said =
        run(python("authority.py").args([&address, &ca, method, path, &headers.to_string(), body]))
            .success();
    let (status, body) = said.split_once(' ').unwrap();
    (status.parse().unwrap(), body.to_owned())
}

pub(crate) fn public(path: &str) -> Value {
    serde_json::from_str(&authority("GET", path, json!({}), "").1).unwrap()
}

pub(crate) fn bearer(namespace: &str, account: &str) -> Value {
    let token =
        kubectl(&["create", "token", "-n", namespace, account, "--audience=remit.dev/authority"])
            .success();
    json!({"Authorization": format!("Bearer {}", token.trim())})
}

pub(crate) struct Key {
    dir: TempDir,
    public: String,
}

impl Key {
    pub(crate) fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let mut new = Command::new("remit");
        new.args(["key", "new", "key.json", "--passphrase-file", "-"]).current_dir(&dir);
        let public = run_with_input(&mut new, "open sesame\r\n").success().trim().to_owned();
        assert!(run_with_input(&mut new, "again").failure().contains("never replaced"));
        Self { dir, public }
    }

    fn file(&self) -> String {
        self.dir.path().join("key.json").display().to_string()
    }

    pub(crate) fn register(&self, principal: &str) -> String {
        remit(&["register", &self.file(), "--principal", principal, "--name", "Researcher"])
            .success()
            .trim()
            .to_owned()
    }

    fn sign(&self, fields: Value, arguments: &str) -> String {
        peer(&["sign", &self.file(), "open sesame", &fields.to_string(), arguments])
            .as_str()
            .unwrap()
            .to_owned()
    }

    fn token(&self, agent_id: &str) -> String {
        self.sign(json!({"agentId": agent_id, "tool": "search"}), ARGUMENTS)
    }
}

/// A busybox agent, and an MCP upstream that hands over the headers of each request.
struct Caller {
    namespace: Namespace,
    url: String,
    heard: Receiver<Value>,
}

impl Caller {
    fn start(token_signer: &str) -> Self {
        let (listener, (tell, heard)) = (TcpListener::bind((NODE_IP, 0)).unwrap(), channel());
        let url = format!("http://{}/mcp", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let mut reader = BufReader::new(&stream);
                let lines = reader
                    .by_ref()
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty());
                let headers: Value = lines
                    .filter_map(|line| {
                        line.split_once(": ")
                            .map(|(name, value)| (name.to_lowercase(), json!(value)))
                    })
                    .collect();
                reader
                    .read_exact(&mut vec![
                        0;
                        headers["content-length"]
                            .as_str()
                            .unwrap()
                            .parse()
                            .unwrap()
                    ])
                    .unwrap();
                tell.send(headers).unwrap();
                let body = r#"{"jsonrpc":"2.0","id":1,"result":{"content":[]}}"#;
                let head = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: application/json";
                write!(&stream, "{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
            }
        });
        let namespace = Namespace::new("tokens");
        let upstream = json!({"name": "tickets", "protocol": "MCP", "url": url, "credential": {"oidc": {"audience": "tickets"}}});
        namespace.govern(&json!({"principal": "acme", "attestation": {"require": "None"}, "upstreams": [upstream]}).to_string());
        let (images, allow) = ([format!("{REGISTRY}/busybox")], json!([{"upstream": "tickets"}]));
        namespace.agent("probe", &json!({"workload": {"images": images}, "mandate": {"allow": allow}, "tokenSigner": token_signer}).to_string());
        namespace.apply(&Probe::pod("probe").to_string()).success();
        namespace.wait_ready("pod/probe");
        Self { namespace, url, heard }
    }

    /// The headers that the upstream got, or else the AIP code, after checking that it got nothing.
    fn call(&self, token: Option<&str>) -> Result<Value, String> {
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"search","arguments":{ARGUMENTS}}}}}"#
        );
        let token = token.map_or("X-None: none".to_owned(), |token| format!("AIP-Token: {token}"));
        let wget = [
            "wget",
            "-qO-",
            "--header",
            "Content-Type: application/json",
            "--header",
            &token,
            "--post-data",
            &body,
            &self.url,
        ];
        match self.namespace.exec("probe", &wget).json()["error"]["data"]["aipCode"].as_str() {
            Some(code) => Err(self
                .heard
                .try_recv()
                .map_or(code.to_owned(), |heard| panic!("refused, yet the upstream got {heard}"))),
            None => Ok(self.heard.try_recv().unwrap()),
        }
    }

    fn wait_for_refusal(&self, code: &str, token: impl Fn() -> String) {
        eventually("the sidecar refuses", || match self.call(Some(&token())) {
            Err(found) if found == code => Ok(()),
            other => Err(format!("{other:?}")),
        });
    }
}

#[test]
fn others_verify_the_sidecars_aip_and_oidc_tokens_with_what_is_public() {
    let caller = Caller::start("Sidecar");
    let heard = caller.call(None).unwrap();
    let agent_id = format!(
        "cluster.local/{}",
        caller.namespace.get("pod/probe")["metadata"]["uid"].as_str().unwrap()
    );
    let record = public(&format!("/v1/agents/{agent_id}"));
    assert!(record["status"] == "active" && !record.to_string().contains("acme"), "{record}");
    let token = peer(&[
        "verify",
        heard["aip-token"].as_str().unwrap(),
        record["publicKey"].as_str().unwrap(),
        ARGUMENTS,
    ]);
    assert_eq!((&token["agentId"], &token["tool"]), (&json!(agent_id), &json!("search")));

    let discovery = public("/.well-known/openid-configuration");
    let issuer = discovery["issuer"].as_str().unwrap();
    let keys =
        public(discovery["jwks_uri"].as_str().unwrap().strip_prefix(issuer).unwrap()).to_string();
    let jwt = heard["authorization"].as_str().unwrap().strip_prefix("Bearer ").unwrap();
    let claims = peer(&["jwt", jwt, &keys, issuer, "tickets"]);
    assert_eq!(
        claims["sub"],
        format!("spiffe://cluster.local/ns/{}/agent/probe", caller.namespace.name)
    );
    assert_eq!(claims["attp"]["trust_level"], 2);

    caller.namespace.kubectl(&["delete", "pod/probe"]).success();
    assert_eq!(public(&format!("/v1/agents/{agent_id}"))["status"], "revoked");
}

/// The kinds of event that the stream has ever had for an agent.
fn events_of(agent_id: &str) -> Vec<String> {
    let (_, all) = authority("GET", "/v1/revocations/stream", json!({"Last-Event-ID": "0"}), "");
    let events = all
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());
    events
        .filter(|event| event["agentId"] == agent_id)
        .map(|event| event["type"].as_str().unwrap().into())
        .collect()
}

fn expect_events(agent_id: &str, expected: &[&str]) {
    eventually("the stream has told of it", || match events_of(agent_id) {
        events if events == expected => Ok(()),
        events => Err(format!("{events:?}")),
    });
}

#[test]
fn a_kill_of_a_principal_is_on_the_stream_for_its_sidecars_and_its_registered_agents() {
    let (probe, key, principal) = (Probe::start("streamed"), Key::new(), unique("principal"));
    let namespace = &probe.namespace;
    let patch = json!({"spec": {"principal": principal}}).to_string();
    kubectl(&["patch", "agentnamespace", &namespace.name, "--type=merge", "-p", &patch]).success();
    let sidecar = format!(
        "cluster.local/{}",
        namespace.get("pod/probe")["metadata"]["uid"].as_str().unwrap()
    );
    let ids = [sidecar, key.register(&principal), key.register("a bystander")];
    let statuses = || ids.each_ref().map(|id| public(&format!("/v1/agents/{id}"))["status"].take());

    let (killed, ran) = kill(&format!("principal:{principal}"), &["--timeout=180s"]);
    ran.success();
    assert_eq!(statuses(), ["revoked", "revoked", "active"]);
    let another = remit(&["register", &key.file(), "--principal", &principal]).failure();
    assert!(another.contains("a KillSwitch stops"), "{another}");
    expect_events(&ids[0], &["revocation"]);
    drop(killed);
    expect_events(&ids[1], &["revocation", "reinstatement"]);
    eventually("all are active", || {
        (statuses() == ["active"; 3]).then_some(()).ok_or("they are not")
    });
}

#[test]
fn the_openapi_document_is_valid_and_real_answers_fit_it() {
    let probe = Probe::start("openapi");
    assert!(probe.gets_through());
    let (name, auditor) = (&probe.namespace.name, bearer(REMIT_NAMESPACE, "remit-auditor"));
    let record = probe.namespace.audit_records(|records| !records.is_empty()).remove(0);
    let (agent, id) =
        (format!("?namespace={name}&agent=probe"), record["agentId"].as_str().unwrap());
    let reads = [
        ("/.well-known/did.json", ""),
        ("/.well-known/jwks.json", ""),
        ("/.well-known/openid-configuration", ""),
        ("/v1/agents/{agentId}", ""),
        ("/v1/log/checkpoint", "?earlier=1"),
        ("/v1/usage", ""),
        ("/v1/audit/search", &agent),
        ("/v1/evidence/passport", &agent),
        ("/v1/history", &agent),
        ("/.well-known/attp-trust", ""),
        ("/v1/trust/{agentId}", ""),
        ("/v1/attp/score", &format!("?agentId={name}/probe")),
        ("/v1/usage/payments", ""),
        ("/v1/atn/keys", ""),
    ];
    let read = |(path, query): (&str, &str)| {
        let url = path.replace("{agentId}", &id.replace('/', "%2F")) + query;
        let body =
            eventually("it is answered", || match authority("GET", &url, auditor.clone(), "") {
                (200, body) => Ok(serde_json::from_str::<Value>(&body).unwrap()),
                (status, body) => Err(format!("{url}: {status} {body}")),
            });
        json!(["get", path, 200, body])
    };
    let (outsider, registrar) =
        (Key::new().register("acme"), bearer(REMIT_NAMESPACE, "remit-registrar"));
    let make_key = "openssl ecparam -name prime256v1 -genkey | openssl pkey -pubout";
    let key = run(Command::new("sh").args(["-c", make_key])).success();
    let posts = [
        ("/v1/attp/passports", json!({"agentId": outsider, "publicKey": key})),
        ("/v1/attp/challenges", json!({"agentId": outsider})),
        ("/v1/trust/batch", json!({"agentIds": [outsider, "nobody"]})),
    ];
    let post = |(path, body): (&str, Value)| {
        let (status, body) = authority("POST", path, registrar.clone(), &body.to_string());
        json!(["post", path, status, serde_json::from_str::<Value>(&body).expect(&body)])
    };
    let answers: Vec<_> = reads.into_iter().map(read).chain(posts.map(post)).collect();
    let mut given = json!({"document": public("/openapi.json"), "answers": answers});
    let check = |given: &Value| {
        let mut check = python("check_openapi.py");
        run_with_input(check.env("PYTHONPATH", tools_path("validators")), &given.to_string())
    };
    check(&given).success();
    given["document"]["paths"]["/v1/agents/{agentId}"]["get"]["parameters"] = json!([]);
    given["answers"][3][3]["status"] = json!("asleep");
    let faults = check(&given).failure();
    assert!(faults.contains("agentId") && faults.contains("asleep"), "{faults}");
}

#[test]
fn an_agents_own_tokens_pass_the_five_steps_through_rotation_and_revocation() {
    let (caller, key, next) = (Caller::start("Agent"), Key::new(), Key::new());
    let (id, strangers) = (key.register("acme"), key.register("another principal"));
    let (_, opening) = authority("GET", "/v1/revocations/stream", json!({}), "");
    let since = opening.lines().next().unwrap().strip_prefix("id: ").unwrap();

    let good = key.token(&id);
    assert_eq!(
        caller.call(Some(&good)).unwrap()["aip-token"],
        good,
        "the upstream gets the agent's own token"
    );
    let old = Timestamp::now() - Duration::from_secs(301);
    let refusals = [
        (None, "AIP-E010", 1),
        (Some("garbage".to_owned()), "AIP-E010", 1),
        (Some(key.token("untrusted.example/00000000-0000-4000-8000-000000000000")), "AIP-E011", 2),
        (Some(key.token(&strangers)), "AIP-E011", 2),
        (Some(next.token(&id)), "AIP-E013", 3),
        (Some(key.sign(json!({"agentId": id, "tool": "other"}), ARGUMENTS)), "AIP-E013", 3),
        (Some(key.sign(json!({"agentId": id, "tool": "search"}), "{}")), "AIP-E013", 3),
        (Some(good), "AIP-E004", 4),
        (
            Some(key.sign(json!({"agentId": id, "tool": "search", "timestamp": old}), ARGUMENTS)),
            "AIP-E005",
            5,
        ),
    ];
    for (token, code, _) in &refusals {
        assert_eq!(caller.call(token.as_deref()).unwrap_err(), *code);
    }
    let records = caller.namespace.audit_records(|records| records.len() > refusals.len());
    assert_eq!(records[0]["signer"], id);
    assert!(
        records[1..]
            .iter()
            .zip(&refusals)
            .all(|(record, (.., step))| record["verificationStep"] == *step),
        "{records:?}"
    );

    let (path, body) = (
        format!("/v1/agents/{}", id.replace('/', "%2F")),
        json!({"publicKey": next.public}).to_string(),
    );
    let rotate = |by: &Key, purpose: &str| {
        let mut fields = json!({"agentId": id, "tool": "aip.rotateKey"});
        fields[purpose] = json!("key-rotation");
        let proof = json!({"AIP-Token": by.sign(fields, &body)});
        authority("PUT", &format!("{path}/key"), proof, &body).0
    };
    assert_eq!(rotate(&key, "other"), 401, "a server that offers such a tool gets this token");
    assert_eq!([&next, &key, &key].map(|by| rotate(by, "purpose")), [401, 200, 401]);
    let history = public(&path)["keyHistory"].take();
    assert!(
        history[0]["revokedAt"].is_string()
            && history[1]["revokedAt"].is_null()
            && history[1]["publicKey"] == next.public
    );
    caller.wait_for_refusal("AIP-E013", || key.token(&id));
    caller.call(Some(&next.token(&id))).unwrap();

    let (outsider, registrar) =
        (bearer(&caller.namespace.name, "probe"), bearer(REMIT_NAMESPACE, "remit-registrar"));
    let new = json!({"publicKey": key.public, "principalId": "acme"}).to_string();
    assert_eq!(
        [json!({}), outsider.clone()].map(|who| authority("POST", "/v1/agents", who, &new).0),
        [401, 403]
    );
    assert_eq!(
        [json!({}), outsider, registrar].map(|who| authority("DELETE", &path, who, "").0),
        [401, 403, 204]
    );
    caller.wait_for_refusal("AIP-E012", || next.token(&id));

    let (_, missed) =
        authority("GET", "/v1/revocations/stream", json!({"Last-Event-ID": since}), "");
    let events = missed
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());
    let kinds: Vec<_> =
        events.filter(|event| event["agentId"] == id).map(|event| event["type"].clone()).collect();
    assert_eq!(kinds, ["rotation", "revocation"]);
}

mod alone {
    use std::process::{Child, Stdio};

    use super::*;
    use crate::outage::alone::Settings;

    struct Server(Child);

    impl Drop for Server {
        fn drop(&mut self) {
            self.0.kill().and_then(|()| self.0.wait()).ok();
        }
    }

    #[test]
    fn a_foreign_registry_is_believed_only_once_the_governor_lists_it() {
        let (caller, key) = (Caller::start("Agent"), Key::new());
        let certify = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=partner -keyout tls.key -out tls.crt \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{NODE_IP}"
        );
        run(Command::new("openssl").args(certify.split_whitespace()).current_dir(&key.dir))
            .success();
        let mut serve = python("foreign_registry.py");
        serve
            .args([NODE_IP, "tls.crt", "tls.key", "records.json"])
            .current_dir(&key.dir)
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut server = Server(serve.spawn().unwrap());
        let host = format!(
            "{NODE_IP}:{}",
            BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
        );
        let [active, revoked, absent] =
            [1, 2, 3].map(|n| format!("{host}/00000000-0000-4000-8000-00000000000{n}"));
        let record = |id, status| json!({"agentId": id, "publicKey": key.public, "principalId": "p", "createdAt": Timestamp::now(), "status": status});
        let records =
            json!({&active: record(&active, "active"), &revoked: record(&revoked, "revoked")});
        std::fs::write(key.dir.path().join("records.json"), records.to_string()).unwrap();

        assert_eq!(caller.call(Some(&key.token(&active))).unwrap_err(), "AIP-E011");
        let ca = std::fs::read_to_string(key.dir.path().join("tls.crt")).unwrap();
        let _settings = Settings::set(
            json!({"federation": [{"origin": format!("https://{host}"), "caBundle": ca}]}),
        );
        eventually("its agent is believed", || caller.call(Some(&key.token(&active))));
        assert_eq!(
            [revoked, absent].map(|id| caller.call(Some(&key.token(&id))).unwrap_err()),
            ["AIP-E012", "AIP-E011"]
        );
    }
}
