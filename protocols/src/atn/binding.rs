//! From a name to the origin that holds its index, and to an issuer's keys.

pub const INDEX_PATH: &str = "/.well-known/atn";

/// The name of a domain's TXT record. It ends in a dot, so that no search domain is tried.
pub fn record_name(domain: &str) -> String {
    format!("_atn.{domain}.")
}

/// The origin that a TXT record announces, unless it is not ATN's.
pub fn announced_origin(record: &str, domain: &str) -> Option<String> {
    let value = |name: &str| {
        let mut pairs = record.split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
    };
    let origin = value("origin").map_or_else(|| format!("https://{domain}"), str::to_owned);
    (value("v") == Some("atn1")).then_some(origin)
}

/// Where a `did:web` identifier publishes its keys.
pub fn did_document_url(did: &str) -> Option<String> {
    let name = did.strip_prefix("did:web:")?.split('#').next()?;
    let (host, path) = name.split_once(':').unwrap_or((name, ".well-known"));
    Some(format!("https://{}/{}/did.json", host.replace("%3A", ":"), path.replace(':', "/")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_records_and_identifiers() {
        for (record, origin) in [
            ("v=atn1; origin=https://b.example", Some("https://b.example")),
            ("origin = https://b.example;v=atn1;", Some("https://b.example")),
            ("v=atn1", Some("https://a.example")),
            ("v=atn2; origin=https://b.example", None),
            ("v=spf1 -all", None),
        ] {
            assert_eq!(announced_origin(record, "a.example").as_deref(), origin, "{record}");
        }
        for (did, url) in [
            ("did:web:a.example", Some("https://a.example/.well-known/did.json")),
            ("did:web:a.example%3A8443:ops:eu#k", Some("https://a.example:8443/ops/eu/did.json")),
            ("did:example:root", None),
        ] {
            assert_eq!(did_document_url(did).as_deref(), url);
        }
    }
}
