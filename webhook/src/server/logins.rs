//! Finds the pull secrets that a pod's images are looked up with.

use crate::{attestation::Access, pod::Pod};
use futures::future::{join, join_all};
use k8s_openapi::api::core::v1::{Secret, ServiceAccount};
use kube::{Api, Client};
use moka::future::Cache;
use remit_crds::attestation::Registry;
use std::{sync::Arc, time::Duration};

/// Long enough for a rollout's pods to share one read.
const SECRET_LIFETIME: Duration = Duration::from_secs(10);
const MAX_PULL_SECRETS: usize = 16;
/// What the registry lookups leave of the webhook's timeout.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Logins {
    client: Client,
    home: String,
    secrets: Cache<(String, String), Arc<Secret>>,
}

impl Logins {
    pub(super) fn new(client: Client, home: &str) -> Self {
        Self {
            client,
            home: home.into(),
            secrets: Cache::builder().time_to_live(SECRET_LIFETIME).max_capacity(1024).build(),
        }
    }

    /// A Secret that is missing or unreadable is skipped, as the kubelet skips it. The registry then says what it needs.
    pub(super) async fn access(
        &self,
        pod: Pod<'_>,
        is_template: bool,
        registries: &[Registry],
    ) -> Access {
        let mut names: Vec<String> = pod.pull_secrets().map(String::from).collect();
        // The API server has already copied the service account's into a real pod that names none.
        if is_template && names.is_empty() {
            names = self.of_service_account(pod).await.unwrap_or_default();
        }
        let of_pod =
            names.iter().take(MAX_PULL_SECRETS).map(|name| self.secret(pod.namespace, name));
        let of_governor = registries.iter().map(async |registry| {
            Some((registry, self.secret(&self.home, registry.pull_secret_name.as_ref()?).await?))
        });
        let (of_pod, of_governor) = join(join_all(of_pod), join_all(of_governor)).await;
        let mut access = Access::new(registries);
        let mut added: Vec<_> =
            of_pod.iter().flatten().map(|secret| access.add_pull_secret(secret)).collect();
        added.extend(
            of_governor
                .iter()
                .flatten()
                .map(|(registry, secret)| access.add_registry_secret(registry, secret)),
        );
        for error in added.into_iter().filter_map(Result::err) {
            tracing::warn!(namespace = pod.namespace, error, "a pull secret is skipped");
        }
        access
    }

    async fn of_service_account(&self, pod: Pod<'_>) -> Option<Vec<String>> {
        let account: ServiceAccount =
            fetch(Api::namespaced(self.client.clone(), pod.namespace), pod.service_account())
                .await?;
        Some(account.image_pull_secrets?.into_iter().map(|secret| secret.name).collect())
    }

    async fn secret(&self, namespace: &str, name: &str) -> Option<Arc<Secret>> {
        let read = async {
            fetch(Api::namespaced(self.client.clone(), namespace), name).await.map(Arc::new)
        };
        self.secrets.optionally_get_with((namespace.into(), name.into()), read).await
    }
}

/// A pod has not been validated when the mutating webhook sees it, so the names in it may be anything.
async fn fetch<K: Clone + serde::de::DeserializeOwned + std::fmt::Debug>(
    api: Api<K>,
    name: &str,
) -> Option<K> {
    let read = tokio::time::timeout(
        PATIENCE,
        api.get_opt(Some(name).filter(|name| remit_crds::is_name(name))?),
    )
    .await;
    read.ok()?.inspect_err(|error| tracing::warn!(name, %error, "an object cannot be read")).ok()?
}
