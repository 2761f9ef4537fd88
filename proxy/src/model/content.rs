//! The input of a request that is tokenized from something else than its bytes.

use remit_protocols::json::Json;

/// Keys that lead to messages and their parts. A tool's schema, arguments and results as JSON are only text.
const CONTAINERS: [&str; 13] = [
    "messages",
    "input",
    "contents",
    "content",
    "parts",
    "output",
    "system",
    "systemInstruction",
    "system_instruction",
    "functionResponse",
    "function_response",
    "requests",
    "instances",
];
/// Keys whose content may come to any number of tokens.
const REFERENCES: [&str; 17] = [
    "previous_response_id",
    "conversation",
    "file",
    "file_id",
    "file_url",
    "file_data",
    "fileData",
    "audio",
    "audio_url",
    "video_url",
    "input_audio",
    "source",
    "inline_data",
    "inlineData",
    "cached_content",
    "cachedContent",
    "thread",
];
/// Deeper than any provider nests content. It bounds how often the same bytes are read.
const MAX_DEPTH: u8 = 12;

#[derive(Default)]
pub(super) struct Content {
    pub(super) images: u64,
    /// Of those that are in the request itself.
    pub(super) image_bytes: u64,
    /// It refers to input of unknown size.
    pub(super) refers: bool,
}

impl Content {
    pub(super) fn of(request: Json<'_>) -> Self {
        let mut content = Self::default();
        content.read(request, 0);
        content
    }

    fn read(&mut self, part: Json<'_>, depth: u8) {
        if depth > MAX_DEPTH {
            self.refers = true;
            return;
        }
        part.items().for_each(|item| self.read(item, depth + 1));
        let kind = part.get("type").and_then(Json::as_str).unwrap_or_default();
        self.refers |= kind == "item_reference";
        for (key, value) in part.members().filter(|(_, value)| !value.is_null()) {
            match &*key {
                "image_url" => self.image(value.get("url").or(Some(value))),
                "source" if kind == "image" => self.image(value.get("data")),
                "inlineData" | "inline_data" if has_image_type(value) => {
                    self.image(value.get("data"))
                }
                "source" if kind == "search_result" => {}
                "input" if kind.ends_with("tool_use") => {}
                key if CONTAINERS.contains(&key) => self.read(value, depth + 1),
                key => self.refers |= REFERENCES.contains(&key),
            }
        }
    }

    fn image(&mut self, data: Option<Json<'_>>) {
        let data = data.map(Json::text).filter(|text| text.starts_with('"'));
        self.images += 1;
        self.image_bytes += data.map_or(0, str::len) as u64;
    }
}

fn has_image_type(blob: Json<'_>) -> bool {
    let media = blob.get("mimeType").or(blob.get("mime_type")).and_then(Json::as_str);
    media.is_some_and(|media| media.starts_with("image/"))
}
