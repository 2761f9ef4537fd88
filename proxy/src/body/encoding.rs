use std::io;

use async_compression::tokio::bufread::{BrotliDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder};
use async_compression::zstd::DParameter;
use axum::body::Body;
use futures::TryStreamExt;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use tokio::io::AsyncRead;
use tokio_util::io::{ReaderStream, StreamReader};

/// 8 MiB, the most that HTTP lets a zstd frame ask for.
const ZSTD_WINDOW_LOG: u32 = 23;
const CHUNK: usize = 32 << 10;

/// A compression that can be undone, a chunk at a time, so that a bomb costs no more than any large body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Encoding {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Some(match name.trim_ascii().to_ascii_lowercase().as_slice() {
            b"" | b"identity" => Self::Identity,
            b"gzip" | b"x-gzip" => Self::Gzip,
            b"deflate" => Self::Deflate,
            b"br" => Self::Brotli,
            b"zstd" => Self::Zstd,
            _ => return None,
        })
    }

    /// How a body is encoded, unless it could not be read as its receiver would read it.
    pub(crate) fn of(headers: &HeaderMap) -> Result<Self, &'static str> {
        let content_type = headers
            .get(CONTENT_TYPE)
            .map(|value| value.as_bytes().to_ascii_lowercase())
            .unwrap_or_default();
        let keeps_ascii = |charset: &str| {
            let charset = charset.trim_start_matches(['=', ' ', '"']);
            ["utf-8", "utf8", "us-ascii", "iso-8859-", "latin", "windows-125"]
                .iter()
                .any(|known| charset.starts_with(known))
        };
        if !String::from_utf8_lossy(&content_type).split("charset").skip(1).all(keeps_ascii) {
            return Err("its charset cannot be inspected; use UTF-8");
        }
        let mut names = headers.get_all(CONTENT_ENCODING).iter();
        match (names.next(), names.next()) {
            (None, _) => Some(Self::Identity),
            (Some(name), None) => Self::named(name.as_bytes()),
            _ => None,
        }
        .ok_or("its Content-Encoding is not one of gzip, deflate, br and zstd")
    }

    /// Undoes the compression, and takes it out of `headers`.
    pub(crate) fn decode(self, headers: &mut HeaderMap, body: Body) -> Body {
        let source =
            |body: Body| StreamReader::new(body.into_data_stream().map_err(io::Error::other));
        let decoded = match self {
            Self::Identity => return body,
            Self::Gzip => {
                let mut gzip = GzipDecoder::new(source(body));
                gzip.multiple_members(true);
                chunks(gzip)
            }
            Self::Deflate => chunks(ZlibDecoder::new(source(body))),
            Self::Brotli => chunks(BrotliDecoder::new(source(body))),
            Self::Zstd => {
                let mut zstd = ZstdDecoder::with_params(
                    source(body),
                    &[DParameter::window_log_max(ZSTD_WINDOW_LOG)],
                );
                zstd.multiple_members(true);
                chunks(zstd)
            }
        };
        headers.remove(CONTENT_ENCODING);
        headers.remove(CONTENT_LENGTH);
        decoded
    }
}

fn chunks(decoder: impl AsyncRead + Send + 'static) -> Body {
    // A bomb is always ready with more, and must not keep other calls waiting.
    Body::from_stream(ReaderStream::with_capacity(decoder, CHUNK).and_then(|chunk| async {
        tokio::task::coop::consume_budget().await;
        Ok(chunk)
    }))
}
