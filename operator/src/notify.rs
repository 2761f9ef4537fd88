//! Announcements to the Governor's `notify` targets.

use anyhow::Context as _;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use remit_crds::kinds::{NoticeFormat, NotifyTarget};
use serde_json::{Value, json};

use crate::context::Context;

/// Slack refuses a block with more than 3,000.
const MAX_SLACK_CHARS: usize = 2800;

pub(crate) struct Notice {
    /// The `type` of a JSON notice.
    pub(crate) kind: &'static str,
    /// Slack reads markup in this, so it may hold only Remit's own words and the names of objects.
    pub(crate) title: String,
    /// Anyone's text.
    pub(crate) fields: Vec<(&'static str, String)>,
}

impl Notice {
    fn body(&self, format: NoticeFormat) -> Value {
        match format {
            NoticeFormat::Json => {
                let own = [("type", self.kind), ("title", &self.title)];
                own.into_iter()
                    .chain(self.fields.iter().map(|(name, text)| (*name, text.as_str())))
                    .collect()
            }
            NoticeFormat::Slack => {
                let section = |text: String| json!({"type": "section", "text": {"type": "plain_text", "text": text, "emoji": false}});
                let fields = self
                    .fields
                    .iter()
                    .map(|(name, text)| format!("{name}: {}", shortened(text, MAX_SLACK_CHARS)));
                let blocks: Vec<_> =
                    [self.title.clone()].into_iter().chain(fields).map(section).collect();
                json!({"text": self.title, "blocks": blocks, "unfurl_links": false, "unfurl_media": false})
            }
        }
    }

    pub(crate) async fn send(
        &self,
        context: &Context,
        target: &NotifyTarget,
    ) -> anyhow::Result<()> {
        let (name, key) = (&target.url_secret_ref.name, &target.url_secret_ref.key);
        let secret = Api::<Secret>::namespaced(context.client.clone(), &context.config.namespace)
            .get_opt(name)
            .await?;
        let url = secret.and_then(|secret| String::from_utf8(secret.data?.remove(key)?.0).ok());
        let url = url.with_context(|| {
            format!("Secret {}/{name} has no key {key}", context.config.namespace)
        })?;
        let request = context.outside.post(url.trim()).header("content-type", "application/json");
        let sent = request
            .body(self.body(target.format).to_string())
            .send()
            .await
            .and_then(reqwest::Response::error_for_status);
        // The URL is the secret.
        let status = sent.map_err(reqwest::Error::without_url)?.status();
        anyhow::ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}

/// Says so when it leaves something out, since a reader might otherwise approve what they have not seen.
pub(crate) fn shortened(text: &str, most: usize) -> String {
    match text.chars().count().checked_sub(most).filter(|more| *more > 0) {
        Some(more) => {
            format!("{}… [{more} more characters]", text.chars().take(most).collect::<String>())
        }
        None => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_agents_text_reaches_slack_only_as_plain_text() {
        let hostile = format!("<!channel> *urgent* {}", "a".repeat(3000));
        let body = Notice {
            kind: "Hold",
            title: "A call waits".into(),
            fields: vec![("arguments", hostile)],
        }
        .body(NoticeFormat::Slack);
        let shown = &body["blocks"][1]["text"];
        assert_eq!(
            (&body["text"], &shown["type"], &shown["emoji"]),
            (&json!("A call waits"), &json!("plain_text"), &json!(false))
        );
        let text = shown["text"].as_str().unwrap();
        assert!(
            text.starts_with("arguments: <!channel> *urgent*")
                && text.ends_with("[220 more characters]")
                && text.chars().count() <= 3000
        );
    }
}
