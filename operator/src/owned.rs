//! Objects that the operator makes. Each is written only when it, or what it should be, has changed.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::anyhow;
use kube::api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams};
use kube::runtime::watcher;
use kube::{Api, Client, Resource};
use parking_lot::Mutex;
use prometheus::IntCounter;
use remit_core::audit::sha256_hex;
use serde_json::{Value, json};

use crate::context::OPERATOR;
use crate::mirror::{Mirror, Place};

/// Every object of one kind that has Remit's label.
pub(crate) struct Owned {
    client: Client,
    resource: ApiResource,
    only_in: Option<String>,
    pub(crate) live: Mirror<Value>,
    /// The hash of what was last applied, and the version that the object had then.
    applied: Mutex<HashMap<Place, (String, Version)>>,
    writes: IntCounter,
}

/// Changes when anyone edits an object, but not with its status if it has a generation.
#[derive(PartialEq)]
struct Version([Option<Value>; 2]);

impl Version {
    fn of(object: &Value) -> Self {
        let field = |name| object.get("metadata")?.get(name).cloned();
        Self([field("uid"), field("generation").or_else(|| field("resourceVersion"))])
    }
}

impl Owned {
    pub(crate) fn new<K: Resource<DynamicType = ()>>(
        client: &Client,
        only_in: Option<&str>,
        writes: &IntCounter,
    ) -> Self {
        Self::of(ApiResource::erase::<K>(&()), client, only_in, writes)
    }

    pub(crate) fn of(
        resource: ApiResource,
        client: &Client,
        only_in: Option<&str>,
        writes: &IntCounter,
    ) -> Self {
        Self {
            client: client.clone(),
            resource,
            only_in: only_in.map(str::to_owned),
            live: Mirror::default(),
            applied: Mutex::default(),
            writes: writes.clone(),
        }
    }

    pub(crate) async fn follow(&self, changed: impl Fn(&Place)) {
        let keep = |mut object: DynamicObject| {
            object.metadata.managed_fields = None;
            json!(object)
        };
        let changed = |place: &Place, _: &Value| {
            if self.live.get(&place.0, &place.1).is_none() {
                self.applied.lock().remove(place);
            }
            changed(place);
        };
        let ours = watcher::Config::default().labels("app.kubernetes.io/name=remit");
        self.live
            .follow(self.api(self.only_in.as_deref().unwrap_or_default()), ours, keep, changed)
            .await;
    }

    /// Applies `desired` server-side if it has to, and returns the object as it then is.
    pub(crate) async fn ensure(&self, mut desired: Value) -> anyhow::Result<Arc<Value>> {
        let labels =
            json!({"app.kubernetes.io/name": "remit", "app.kubernetes.io/managed-by": OPERATOR});
        json_patch::merge(&mut desired, &json!({"metadata": {"labels": labels}}));
        let text = |pointer| {
            desired.pointer(pointer).and_then(Value::as_str).unwrap_or_default().to_owned()
        };
        let (place, hash) = (
            (text("/metadata/namespace"), text("/metadata/name")),
            sha256_hex(desired.to_string().as_bytes()),
        );
        if let Some(live) = self.live.get(&place.0, &place.1)
            && self.applied.lock().get(&place) == Some(&(hash.clone(), Version::of(&live)))
        {
            return Ok(live);
        }
        self.writes.inc();
        let (api, params) = (self.api(&place.0), PatchParams::apply(OPERATOR).force());
        let applied = api.patch(&place.1, &params, &Patch::Apply(&desired)).await;
        let live = json!(applied.map_err(|error| failure(
            "apply",
            &self.resource.kind,
            &place.1,
            error
        ))?);
        self.applied.lock().insert(place, (hash, Version::of(&live)));
        Ok(Arc::new(live))
    }

    /// The object as it is, asking the API server when the cache may be behind this operator's own last write.
    pub(crate) async fn latest(
        &self,
        namespace: &str,
        name: &str,
    ) -> anyhow::Result<Option<Arc<Value>>> {
        let place = (namespace.to_owned(), name.to_owned());
        match self.live.get(namespace, name) {
            Some(live)
                if self
                    .applied
                    .lock()
                    .get(&place)
                    .is_none_or(|(_, applied)| *applied == Version::of(&live)) =>
            {
                Ok(Some(live))
            }
            _ => {
                let found = self.api(namespace).get_opt(name).await;
                Ok(found
                    .map_err(|error| failure("read", &self.resource.kind, name, error))?
                    .map(|live| Arc::new(json!(live))))
            }
        }
    }

    pub(crate) async fn remove(&self, namespace: &str, name: &str) -> anyhow::Result<()> {
        if self.live.get(namespace, name).is_none() {
            return Ok(());
        }
        self.writes.inc();
        match self.api(namespace).delete(name, &DeleteParams::default()).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
            deleted => deleted
                .map(drop)
                .map_err(|error| failure("delete", &self.resource.kind, name, error)),
        }
    }

    fn api(&self, namespace: &str) -> Api<DynamicObject> {
        dynamic_api(&self.client, &self.resource, namespace)
    }
}

pub(crate) fn dynamic_api(
    client: &Client,
    resource: &ApiResource,
    namespace: &str,
) -> Api<DynamicObject> {
    match namespace {
        "" => Api::all_with(client.clone(), resource),
        _ => Api::namespaced_with(client.clone(), namespace, resource),
    }
}

/// An error fit for a condition's message.
pub(crate) fn failure(verb: &str, kind: &str, name: &str, error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow!("cannot {verb} {kind}/{name}: {}", status.message),
        other => anyhow!("cannot {verb} {kind}/{name}: {other}"),
    }
}
