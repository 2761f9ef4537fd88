//! One A2A request of version 1.0 or 0.3, read so that no server could take it for another.

use http::Method;
use remit_core::decision::Refusal;
use remit_core::pattern::fold;
use remit_protocols::json::Json;

use crate::web::Head;

/// The action of a message that names no skill, whether or not it streams.
const SEND: &str = "SendMessage";
const STREAM: &str = "SendStreamingMessage";
/// It makes the peer call a URL of the agent's choosing.
const PUSH: &str = "CreateTaskPushNotificationConfig";
const ENVELOPE: [&str; 4] = ["jsonrpc", "id", "method", "params"];
const MAX_ID: usize = 1024;

/// Each method, its name in version 0.3, and whether it is housekeeping.
const METHODS: [(&str, &str, bool); 12] = [
    (SEND, "message/send", false),
    (STREAM, "message/stream", false),
    (PUSH, "tasks/pushNotificationConfig/set", false),
    ("GetTask", "tasks/get", true),
    ("ListTasks", "tasks/list", true),
    ("CancelTask", "tasks/cancel", true),
    ("SubscribeToTask", "tasks/resubscribe", true),
    ("GetTaskPushNotificationConfig", "tasks/pushNotificationConfig/get", true),
    ("ListTaskPushNotificationConfigs", "tasks/pushNotificationConfig/list", true),
    ("DeleteTaskPushNotificationConfig", "tasks/pushNotificationConfig/delete", true),
    ("GetExtendedAgentCard", "agent/getAuthenticatedExtendedCard", true),
    ("GetAgentCard", "agent/getCard", true),
];

pub(crate) struct Request<'a> {
    /// Set in JSON-RPC.
    pub(crate) id: Option<Json<'a>>,
    /// What mandates call it. A message that asks for push notifications is two.
    pub(crate) actions: Vec<String>,
    pub(crate) params: Json<'a>,
    /// What an AIP token covers: the message, or else the parameters.
    pub(crate) signed: Json<'a>,
    pub(crate) housekeeping: bool,
    pub(crate) is_message: bool,
    /// The peer may go on working after it has answered.
    pub(crate) is_detached: bool,
    /// Of version 0.3.
    pub(crate) is_legacy: bool,
}

/// Whether a method, by its name in version 1.0, passes without a grant.
pub fn is_housekeeping(method: &str) -> bool {
    METHODS.iter().any(|(name, _, upkeep)| *upkeep && *name == method)
}

/// Whether a request is for the public agent card.
pub(crate) fn is_card(head: &Head) -> bool {
    let names = ["/.well-known/agent-card.json", "/.well-known/agent.json"];
    head.method == Method::GET && names.iter().any(|name| head.path.ends_with(name))
}

impl<'a> Request<'a> {
    pub(crate) fn read(head: &Head, body: &'a [u8]) -> Result<Self, Refusal> {
        let json = match body {
            [] => Json::EMPTY_OBJECT,
            body => Json::parse(body).map_err(Refusal::malformed)?,
        };
        if !json.is_object() {
            return Err(Refusal::malformed("its body is not one JSON object"));
        }
        let routed =
            if is_card(head) { Some("GetAgentCard") } else { route(&head.method, &head.path) };
        match (routed, member(json, &["method"])?) {
            (Some(method), None) => {
                let is_legacy = head.header("a2a-version").is_none_or(|it| it.starts_with("0."));
                Self::new(None, method, json, is_legacy)
            }
            (None, Some(_)) if head.method == Method::POST => Self::read_rpc(json),
            _ => {
                Err(Refusal::malformed("it is not exactly one of A2A's routes and a JSON-RPC call"))
            }
        }
    }

    fn read_rpc(json: Json<'a>) -> Result<Self, Refusal> {
        let [version, id, method, params] = ENVELOPE.map(|name| json.get(name));
        let is_plain = json.members().all(|(name, _)| ENVELOPE.contains(&&*name))
            && version.and_then(Json::as_str).as_deref() == Some("2.0");
        let id =
            id.filter(|id| id.text().len() <= MAX_ID && (id.is_number() || id.as_str().is_some()));
        let params = params.filter(|params| !params.is_null()).unwrap_or(Json::EMPTY_OBJECT);
        let (true, Some(id), Some(method)) =
            (is_plain && params.is_object(), id, method.and_then(Json::as_str))
        else {
            return Err(Refusal::malformed("it is not a JSON-RPC 2.0 request with a short id"));
        };
        let spells = |name: &str| fold(name) == fold(&method);
        match METHODS.iter().find(|(current, legacy, _)| spells(current) || spells(legacy)) {
            None => Self::new(Some(id), &method, params, false),
            Some((current, legacy, _)) if method == *current || method == *legacy => {
                Self::new(Some(id), current, params, method == *legacy)
            }
            Some((current, ..)) => {
                Err(Refusal::malformed(format_args!("its method is another spelling of {current}")))
            }
        }
    }

    fn new(
        id: Option<Json<'a>>,
        method: &str,
        params: Json<'a>,
        is_legacy: bool,
    ) -> Result<Self, Refusal> {
        let mut request = Self {
            id,
            actions: vec![format!("method:{method}")],
            params,
            signed: params,
            housekeeping: is_housekeeping(method),
            is_message: [SEND, STREAM].contains(&method),
            is_detached: false,
            is_legacy,
        };
        if !request.is_message {
            return Ok(request);
        }
        let message = member(params, &["message", "request"])?.filter(|it| it.is_object());
        request.signed = message.ok_or_else(|| Refusal::malformed("it holds no message"))?;
        request.actions = vec![skill([params, request.signed])?];

        let settings = member(params, &["configuration"])?.unwrap_or(Json::NULL);
        let is = |name, value| member(settings, &[name]).map(|it| it.map(|it| it.text() == value));
        let pushes = ["taskpushnotificationconfig", "pushnotificationconfig", "pushnotification"];
        let pushes = member(settings, &pushes)?.is_some();
        let waits = is("returnimmediately", "false")?.unwrap_or(true)
            && is("blocking", "true")?.unwrap_or(!is_legacy);
        request.is_detached = pushes || !(waits || method == STREAM);
        request.actions.extend(pushes.then(|| format!("method:{PUSH}")));
        Ok(request)
    }
}

/// The method that an HTTP+JSON route stands for. A version or a tenant may come before it.
fn route(verb: &Method, path: &str) -> Option<&'static str> {
    let path = fold(path);
    let last: Vec<_> = path.rsplit('/').filter(|segment| !segment.is_empty()).take(4).collect();
    Some(match (verb.as_str(), last.as_slice()) {
        ("POST", ["message:send", ..]) => SEND,
        ("POST", ["message:stream", ..]) => STREAM,
        ("POST", ["pushnotificationconfigs", ..]) => PUSH,
        ("POST", [task, "tasks", ..]) if task.ends_with(":cancel") => "CancelTask",
        ("GET" | "POST", [task, "tasks", ..]) if task.ends_with(":subscribe") => "SubscribeToTask",
        ("GET", ["pushnotificationconfigs", _, "tasks", ..]) => "ListTaskPushNotificationConfigs",
        ("GET", [_, "pushnotificationconfigs", _, "tasks"]) => "GetTaskPushNotificationConfig",
        ("DELETE", [_, "pushnotificationconfigs", _, "tasks"]) => {
            "DeleteTaskPushNotificationConfig"
        }
        ("GET", [_, "tasks", ..]) => "GetTask",
        ("GET", ["tasks", ..]) => "ListTasks",
        ("GET", ["extendedagentcard", ..] | ["card", "v1", ..]) => "GetExtendedAgentCard",
        _ => return None,
    })
}

/// The action of a message: the one skill that the metadata of these objects names.
fn skill(holders: [Json<'_>; 2]) -> Result<String, Refusal> {
    let mut named = Vec::new();
    for holder in holders {
        let metadata = member(holder, &["metadata"])?.unwrap_or(Json::NULL);
        named.extend(member(metadata, &["skillid"])?.map(Json::as_str));
    }
    named.dedup();
    match named.as_slice() {
        [] => Ok(SEND.to_owned()),
        [Some(skill)] if !skill.is_empty() && !skill.starts_with("method:") => {
            Ok(skill.to_string())
        }
        _ => Err(Refusal::malformed("its skillId is not the name of one skill")),
    }
}

/// The member with one of these names. Servers read `skill_id` and `SkillId` as `skillId`, so only one may be there.
fn member<'a>(object: Json<'a>, names: &[&str]) -> Result<Option<Json<'a>>, Refusal> {
    let mut alike =
        object.members().filter(|(key, _)| names.contains(&&*fold(key).replace('_', "")));
    match (alike.next(), alike.next()) {
        (Some((key, _)), Some(_)) => {
            Err(Refusal::malformed(format_args!("it has {key:?} in two spellings")))
        }
        (found, _) => Ok(found.map(|(_, value)| value).filter(|value| !value.is_null())),
    }
}
