//! The two forms of an AIP policy file, as they are written.

use serde::Deserialize;
use std::collections::BTreeMap;

pub const API_VERSION: &str = "aip.io/v1alpha1";

/// The specification's own form (§6.2.1).
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Flat {
    pub agent_id: Option<AgentIds>,
    pub mode: Option<Mode>,
    pub tools: Option<FlatTools>,
    pub dlp: Option<Vec<FlatDlp>>,
    pub hitl: Option<Hitl>,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected an Agent ID or a list of them")]
pub enum AgentIds {
    One(String),
    Many(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Enforce,
    Monitor,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    #[default]
    Allow,
    Ask,
    Block,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlatTools {
    pub allowed: Option<Vec<String>>,
    pub rules: Option<Vec<FlatRule>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlatRule {
    pub tool: String,
    pub action: Option<Action>,
    pub args: Option<BTreeMap<String, FlatArgument>>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FlatArgument {
    pub pattern: Option<String>,
    pub max_length: Option<u32>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlatDlp {
    pub name: String,
    pub regex: String,
    pub action: DlpAction,
    pub scope: Option<DlpScope>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DlpAction {
    Redact,
    Block,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DlpScope {
    Request,
    Response,
    Both,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hitl {
    pub approvers: Option<Vec<String>>,
    pub timeout_seconds: Option<u32>,
    pub on_timeout: Option<OnTimeout>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnTimeout {
    Deny,
    Allow,
}

/// The form that the protocol's authors use in their repository.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Resource {
    pub api_version: String,
    pub kind: ResourceKind,
    pub metadata: Metadata,
    pub spec: Spec,
}

#[derive(Debug, Deserialize)]
pub enum ResourceKind {
    AgentPolicy,
}

/// Its other fields describe the policy, and restrict nothing.
#[derive(Debug, Deserialize)]
pub struct Metadata {
    pub name: String,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    pub mode: Option<Mode>,
    pub allowed_tools: Option<Vec<String>>,
    pub allowed_methods: Option<Vec<String>>,
    pub denied_methods: Option<Vec<String>>,
    pub protected_paths: Option<Vec<String>>,
    pub strict_args_default: Option<bool>,
    pub tool_rules: Option<Vec<Rule>>,
    pub dlp: Option<Dlp>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub tool: String,
    pub action: Option<Action>,
    pub rate_limit: Option<String>,
    pub strict_args: Option<bool>,
    /// A regular expression for each argument.
    pub allow_args: Option<BTreeMap<String, String>>,
}

/// Its patterns are redacted from responses.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dlp {
    pub enabled: Option<bool>,
    pub detect_encoding: Option<bool>,
    pub filter_stderr: Option<bool>,
    #[serde(default)]
    pub patterns: Vec<DlpPattern>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DlpPattern {
    pub name: String,
    pub regex: String,
}
