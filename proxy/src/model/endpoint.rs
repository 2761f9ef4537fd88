//! The paths that run a model, at each provider and at Azure and Vertex.

use remit_core::catalogue::Protocol;

/// The shape of a request and of its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dialect {
    Chat,
    Completions,
    Responses,
    Messages,
    Gemini,
    /// Writes no tokens.
    Embeddings,
    /// Counts tokens, for nothing.
    Count,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub(super) dialect: Dialect,
    /// Where the path names it, and not the body.
    pub(super) model: Option<String>,
}

impl Endpoint {
    pub(super) fn find(protocol: Protocol, path: &str) -> Option<Self> {
        // The SDKs leave `@` and `:` as they are, and anything else that needs decoding is not one of these paths.
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.:@".contains(&byte);
        let segments: Vec<_> =
            Some(path).filter(|path| path.bytes().all(plain))?.split('/').skip(1).collect();
        let (dialect, model) = match (protocol, without_prefix(&segments)) {
            (Protocol::OpenAi, ["deployments", name, rest @ ..]) => {
                (openai(rest).filter(|_| rest != ["responses"])?, Some(*name))
            }
            (Protocol::OpenAi, rest) => (openai(rest)?, None),
            (Protocol::Anthropic, ["messages"]) => (Dialect::Messages, None),
            (Protocol::Anthropic, ["messages", "count_tokens"]) => (Dialect::Count, None),
            (_, ["models", call] | ["publishers", _, "models", call]) => {
                match (protocol, call.rsplit_once(':')?) {
                    (Protocol::Anthropic, ("count-tokens", "rawPredict")) => (Dialect::Count, None),
                    (Protocol::Anthropic, (model, "rawPredict" | "streamRawPredict")) => {
                        (Dialect::Messages, Some(model))
                    }
                    (Protocol::Gemini, (model, "generateContent" | "streamGenerateContent")) => {
                        (Dialect::Gemini, Some(model))
                    }
                    (Protocol::Gemini, (model, "embedContent" | "batchEmbedContents")) => {
                        (Dialect::Embeddings, Some(model))
                    }
                    (Protocol::Gemini, (model, "countTokens")) => (Dialect::Count, Some(model)),
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(Self { dialect, model: model.map(str::to_owned) })
    }
}

fn openai(segments: &[&str]) -> Option<Dialect> {
    Some(match segments {
        ["chat", "completions"] => Dialect::Chat,
        ["completions"] => Dialect::Completions,
        ["responses"] => Dialect::Responses,
        ["embeddings"] => Dialect::Embeddings,
        ["responses", "input_tokens"] => Dialect::Count,
        _ => return None,
    })
}

/// Without what an upstream's URL may or may not include: a version, Azure's `openai`, and Vertex's project.
fn without_prefix<'a>(mut segments: &'a [&'a str]) -> &'a [&'a str] {
    loop {
        segments = match segments {
            ["v1" | "v1beta" | "v1beta1" | "v1alpha" | "openai", rest @ ..]
            | ["projects" | "locations", _, rest @ ..] => rest,
            _ => return segments,
        };
    }
}

pub(super) fn lists_models(path: &str) -> bool {
    let segments: Vec<_> = path.split('/').skip(1).collect();
    matches!(without_prefix(&segments), ["models"] | ["models", _])
        && !path.contains(['%', ';', '\\', ':'])
}
