//! Declaring a public route both serves it and puts it in the OpenAPI document, so the two cannot differ.

use std::sync::Arc;

use axum::handler::Handler;
use axum::routing::{MethodRouter, delete, get, post, put};
use axum::{Json, Router};
use schemars::JsonSchema;

use super::Authority;
use super::openapi::{self, Operation, Route, Signature};

#[derive(Default)]
pub(super) struct Routes {
    router: Router<Arc<Authority>>,
    public: Vec<Route>,
}

macro_rules! methods {
    ($($method:ident)*) => {$(
        pub(super) fn $method<H, T, A>(self, path: &'static str, summary: &'static str, handler: H) -> Self
        where
            H: Handler<T, Arc<Authority>> + Signature<A>,
            T: 'static,
        {
            let route = Route { method: stringify!($method), path, summary, parts: vec![H::describe] };
            self.add(route, $method(handler))
        }
    )*};
}

impl Routes {
    pub(super) fn new() -> Self {
        Self::default()
    }

    methods!(get post put delete);

    fn add(mut self, route: Route, handler: MethodRouter<Arc<Authority>>) -> Self {
        self.router = self.router.route(route.path, handler);
        self.public.push(route);
        self
    }

    /// The body of the last route, whose handler takes bytes and reads them itself.
    pub(super) fn takes<T: JsonSchema>(self) -> Self {
        self.also(|operation| operation.body::<T>(true))
    }

    /// The same, for a body that may be empty.
    pub(super) fn may_take<T: JsonSchema>(self) -> Self {
        self.also(|operation| operation.body::<T>(false))
    }

    fn also(mut self, part: fn(&mut Operation)) -> Self {
        if let Some(route) = self.public.last_mut() {
            route.parts.push(part);
        }
        self
    }

    /// Routes that the document leaves out: those for Remit's own parts, and second spellings.
    pub(super) fn internal(self, router: Router<Arc<Authority>>) -> Self {
        Self { router: self.router.merge(router), ..self }
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.public.extend(other.public);
        self.internal(other.router)
    }

    pub(super) fn document(&self) -> serde_json::Value {
        openapi::document(&self.public)
    }

    /// All the routes, and `/openapi.json`.
    pub(super) fn into_router(self) -> Router<Arc<Authority>> {
        let document = Arc::new(self.document());
        self.router.route("/openapi.json", get(async move || Json(document)))
    }
}
