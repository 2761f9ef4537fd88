use super::NAME;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A webhook to which announcements are posted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NotifyTarget {
    /// The name that a policy's `approval.notify` uses for it.
    #[schemars(length(max = 63), pattern(NAME))]
    pub name: String,
    pub format: NoticeFormat,
    pub url_secret_ref: SecretKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum NoticeFormat {
    Slack,
    #[serde(rename = "JSON")]
    Json,
}

/// A key of a Secret in Remit's namespace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretKey {
    #[schemars(length(max = 253), pattern(NAME))]
    pub name: String,
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
}
