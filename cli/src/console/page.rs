//! The page's files. They hold no data, so they need no token.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! files {
    ($($media:literal: $($name:literal)*;)*) => {
        &[$($((concat!("/", $name), $media, include_str!(concat!("page/", $name))),)*)*]
    };
}

const FILES: &[(&str, &str, &str)] = files! {
    "text/html; charset=utf-8": "index.html";
    "text/css; charset=utf-8": "base.css" "views.css";
    "image/svg+xml": "icon.svg";
    "text/javascript; charset=utf-8": "main.js" "dom.js" "server.js" "model.js" "agents.js" "kill.js"
        "mandates.js" "spend.js" "chart.js" "decisions.js" "approvals.js";
};

pub(super) fn routes() -> Router {
    FILES.iter().fold(Router::new(), |router, &(path, media, text)| {
        let path = path.trim_end_matches("index.html");
        router.route(path, get(async move || ([(CONTENT_TYPE, media)], text)))
    })
}
