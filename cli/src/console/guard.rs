//! Keeps out other web pages, and other users of this machine.
//!
//! The token travels in a header that only the page's own script sets. A cookie would be sent to every port of
//! localhost, and with requests that other pages make.

use std::io;
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use remit_transport::random;

/// With trusted types required and none allowed, the browser refuses to turn any string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
];

pub(super) struct Guard {
    port: u16,
    token: String,
}

impl Guard {
    pub(super) fn new(port: u16) -> io::Result<Self> {
        Ok(Self { port, token: BASE64URL.encode(random::bytes::<32>()?) })
    }

    /// A browser sends the fragment to no server.
    pub(super) fn url(&self) -> String {
        format!("http://127.0.0.1:{}/#token={}", self.port, self.token)
    }

    /// A page that points its own name at 127.0.0.1 still sends that name.
    fn is_own_host(&self, host: &str) -> bool {
        let (name, port) = host.split_once(':').unwrap_or((host, "80"));
        matches!(name, "127.0.0.1" | "localhost") && port == self.port.to_string()
    }

    fn check_source(&self, request: &Request) -> Result<(), &'static str> {
        let host = header(request, HOST.as_str()).filter(|host| self.is_own_host(host));
        let host = host.ok_or("the console answers only at 127.0.0.1 and localhost")?;
        let is_own = match request.headers().get(ORIGIN) {
            Some(origin) => *origin == format!("http://{host}"),
            None => request.method() == Method::GET,
        };
        // A link may lead here. An image, a script or a frame sends no Origin, but says where it is from.
        let is_embedded = header(request, "sec-fetch-dest") != Some("document")
            && header(request, "sec-fetch-site").is_some_and(|site| site != "same-origin");
        (is_own && !is_embedded).then_some(()).ok_or("the console answers only its own page")
    }
}

fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name)?.to_str().ok()
}

pub(super) async fn from_here(guard: State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.check_source(&request) {
        Ok(()) => next.run(request).await,
        Err(why) => (StatusCode::FORBIDDEN, why).into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub(super) async fn with_token(guard: State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let shown = header(&request, AUTHORIZATION.as_str()).and_then(|it| it.strip_prefix("Bearer "));
    match verify_slices_are_equal(shown.unwrap_or_default().as_bytes(), guard.token.as_bytes()) {
        Ok(()) => next.run(request).await,
        Err(_) => {
            (StatusCode::UNAUTHORIZED, "open the link that remit console printed").into_response()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use axum::Router;
    use axum::body::Body;
    use axum::routing::any;
    use tower::ServiceExt;

    use super::*;

    #[tokio::test]
    async fn only_the_pages_own_requests_with_the_token_get_through() {
        static REACHED: AtomicUsize = AtomicUsize::new(0);
        let api = Router::new().route("/x", any(async || REACHED.fetch_add(1, SeqCst).to_string()));
        let routes = super::super::guarded(api, Guard { port: 7, token: "t".into() });
        let (host, token) = ("host=127.0.0.1:7", "authorization=Bearer t");
        let cases: &[(&str, &[&str], u16)] = &[
            ("GET /api/x", &[host, token], 200),
            ("POST /api/x", &["host=localhost:7", token, "origin=http://localhost:7"], 200),
            ("GET /", &[host, "sec-fetch-site=cross-site", "sec-fetch-dest=document"], 200),
            ("GET /api/x", &[host], 401),
            ("GET /api/x?token=t", &[host, "cookie=token=t", "authorization=Bearer tt"], 401),
            ("GET /api/x", &[token], 403),
            ("GET /api/x", &["host=rebound.example:7", token], 403),
            ("GET /", &["host=localhost.example:7"], 403),
            ("GET /", &["host=localhost:8"], 403),
            ("GET /", &[host, "sec-fetch-site=same-site", "sec-fetch-dest=iframe"], 403),
            ("POST /api/x", &[host, token], 403),
            ("POST /api/x", &[host, token, "origin=null"], 403),
            ("POST /api/x", &[host, token, "origin=http://127.0.0.1:8"], 403),
            ("OPTIONS /api/x", &[host, "origin=https://other.example"], 403),
        ];
        for (line, headers, status) in cases {
            let (method, uri) = line.split_once(' ').unwrap();
            let mut request = Request::builder().method(method).uri(uri);
            for (name, value) in headers.iter().filter_map(|header| header.split_once('=')) {
                request = request.header(name, value);
            }
            let response =
                routes.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
            assert_eq!(response.status(), *status, "{line} {headers:?}");
            assert_eq!(response.headers()["content-security-policy"], POLICY);
        }
        assert_eq!(REACHED.load(SeqCst), 2);
    }
}
