//! The enforcement record of one session (Runtime Protocol §8).

use super::{Key, Sign, attach_signature, check_signature, digest_of};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

const VERSION: &str = "1.0";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    pub governor: String,
    pub subject: Subject,
    pub session: String,
    pub tier: Tier,
    pub window: Window,
    pub iat: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nonce: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Map<String, Value>>,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subject {
    pub id: String,
    pub passport_digest: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tier {
    R1,
    R2,
    R3,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Window {
    pub start: Timestamp,
    pub end: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Completed,
    Halted,
    Paused,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    pub cause: String,
    pub action: Action,
    pub at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Halt,
    Pause,
    Fallback,
    Continue,
}

fn with<const N: usize>(mut object: Value, fields: [(&str, Value); N]) -> Value {
    if let Value::Object(object) = &mut object {
        object.extend(fields.map(|(name, value)| (name.to_owned(), value)));
    }
    object
}

/// Chains the events to the header, and signs the whole.
pub fn seal(header: &Header, events: &[Event], sign: Sign<'_>) -> Value {
    let header = with(json!(header), [("adl_enforcement_record", VERSION.into())]);
    let mut chained: Vec<Value> = Vec::new();
    for (seq, event) in events.iter().enumerate() {
        let prev_hash = digest_of(chained.last().unwrap_or(&header));
        chained.push(with(json!(event), [("seq", seq.into()), ("prev_hash", prev_hash.into())]));
    }
    attach_signature(with(header, [("events", chained.into())]), "", sign)
}

/// Checks a record's shape, its chain and, given a key, its signature.
pub fn open(record: &Value, key: Option<&Key>) -> Result<(Header, Vec<Event>), String> {
    let mut fields = record.as_object().cloned().unwrap_or_default();
    let (Some(Value::Array(chained)), Some(_)) =
        (fields.remove("events"), fields.remove("signature"))
    else {
        return Err("it lacks events or a signature".into());
    };
    let mut expected = digest_of(&fields.clone().into());
    if fields.remove("adl_enforcement_record").is_none_or(|version| version != VERSION) {
        return Err(format!("adl_enforcement_record must be {VERSION}"));
    }
    let header = Header::deserialize(Value::from(fields)).map_err(|error| error.to_string())?;
    let mut events = Vec::new();
    for (seq, event) in chained.iter().enumerate() {
        let mut fields = event.as_object().cloned().unwrap_or_default();
        if fields.remove("seq") != Some(seq.into()) {
            return Err(format!("event {seq} is missing or out of place"));
        }
        if fields.remove("prev_hash") != Some(expected.into()) {
            let before =
                seq.checked_sub(1).map_or("the header".into(), |seq| format!("event {seq}"));
            return Err(format!("{before} was altered: event {seq} holds another hash of it"));
        }
        events.push(
            Event::deserialize(Value::from(fields))
                .map_err(|error| format!("event {seq}: {error}"))?,
        );
        expected = digest_of(event);
    }
    key.map_or(Ok(()), |key| check_signature(record, "", key))?;
    Ok((header, events))
}

#[cfg(test)]
mod tests {
    use super::*;
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};

    #[test]
    fn any_change_to_a_sealed_record_is_named() {
        let pair = Ed25519KeyPair::from_seed_unchecked(&[1; 32]).unwrap();
        let (key, at): (Key, _) =
            (pair.public_key().as_ref().try_into().unwrap(), Timestamp::UNIX_EPOCH);
        let header = Header::deserialize(json!({
            "governor": "did:web:a.example", "subject": {"id": "a", "passport_digest": "d"}, "session": "s",
            "tier": "R2", "window": {"start": at, "end": at}, "iat": at, "outcome": "halted",
        }))
        .unwrap();
        let events = [Action::Fallback, Action::Halt].map(|action| Event {
            cause: "on_anomaly".into(),
            action,
            at,
            detail: None,
        });
        let record =
            seal(&header, &events, &|message| pair.sign(message).as_ref().try_into().unwrap());
        assert_eq!(open(&record, Some(&key)), Ok((header, events.into())));

        let (first, second) = (&record["events"][0], &record["events"][1]);
        for (pointer, value, expected) in [
            ("/outcome", json!("completed"), "the header was altered"),
            ("/events/0/action", json!("continue"), "event 0 was altered"),
            ("/events/1/action", json!("continue"), "its signature is invalid"),
            ("/events", json!([second, first]), "event 0 is missing or out of place"),
            ("/events", json!([first]), "its signature is invalid"),
            ("/tier", json!("R9"), "unknown variant"),
        ] {
            let mut changed = record.clone();
            *changed.pointer_mut(pointer).unwrap() = value;
            let why = open(&changed, Some(&key)).unwrap_err();
            assert!(why.starts_with(expected), "{pointer}: {why}");
        }
    }
}
