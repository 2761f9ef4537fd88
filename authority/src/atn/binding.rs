//! Which partner an agent belongs to, by its URL and by DNS, and whether the two agree.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use remit_core::atn::verify::{fault, is_origin};
use remit_core::decision::Refusal;
use remit_core::reason::Reason;
use remit_protocols::atn::binding::{announced_origin, record_name};
use remit_transport::lookup::Lookup;
use tokio::time::{Instant, timeout};

use super::Negotiator;
use super::partner::Partner;

const LOOKUP_LIMIT: Duration = Duration::from_secs(2);
const KEPT_FOR: Duration = Duration::from_secs(60);

/// What DNS has said lately. Only configured names are looked up, so they are few.
pub(super) struct Announcements {
    lookup: Lookup,
    kept: Mutex<HashMap<String, (Instant, Vec<String>)>>,
}

impl Announcements {
    pub(super) fn new() -> Self {
        let servers = std::fs::read_to_string("/etc/resolv.conf").map_err(anyhow::Error::from);
        let lookup = servers.and_then(|servers| Lookup::pinned(&servers)).unwrap_or_else(|error| {
            tracing::warn!(error = format!("{error:#}"), "ATN's DNS binding cannot be checked");
            Lookup::default()
        });
        Self { lookup, kept: Mutex::default() }
    }

    /// The origins that the domain of an agent's URL announces. The binding is optional, so silence is none.
    async fn of(&self, id: &str) -> Vec<String> {
        let Some(domain) =
            reqwest::Url::parse(id).ok().and_then(|url| url.domain().map(str::to_owned))
        else {
            return Vec::new();
        };
        let kept = self.kept.lock().get(&domain).cloned();
        if let Some((_, origins)) = kept.filter(|(at, _)| at.elapsed() < KEPT_FOR) {
            return origins;
        }
        let records = timeout(LOOKUP_LIMIT, self.lookup.texts(&record_name(&domain)))
            .await
            .unwrap_or_default();
        let origins: Vec<_> =
            records.iter().filter_map(|it| announced_origin(it, &domain)).collect();
        self.kept.lock().insert(domain, (Instant::now(), origins.clone()));
        origins
    }
}

impl Negotiator {
    /// The partner at whose origin a URL lies.
    pub(super) fn partner_at(&self, url: &str) -> Result<Arc<Partner>, Refusal> {
        let partners = self.partners.read();
        partners
            .iter()
            .find(|partner| is_origin(url, &partner.settings.origin))
            .cloned()
            .ok_or_else(|| {
                let message =
                    format!("no origin with keys in the Governor's federation holds {url}");
                fault(Reason::AtnOriginUnknown, message)
            })
    }

    /// The same for an agent of the catalogue, whose domain may instead point to an origin that is a partner.
    pub(super) async fn discover(&self, id: &str) -> Result<Arc<Partner>, Refusal> {
        let partner = match self.partner_at(id) {
            Ok(partner) => partner,
            Err(unknown) => {
                let announced = self.announcements.of(id).await;
                announced.iter().find_map(|origin| self.partner_at(origin).ok()).ok_or(unknown)?
            }
        };
        self.bindings_agree(id, &partner).await.map(|()| partner)
    }

    /// Any other origin that DNS names for an agent must be a partner too, and say the same of it.
    pub(super) async fn bindings_agree(&self, id: &str, partner: &Partner) -> Result<(), Refusal> {
        let home = &partner.settings.origin;
        for origin in self.announcements.of(id).await {
            if is_origin(&origin, home) {
                continue;
            }
            let mismatch = |why: &str| {
                let message =
                    format!("{id} is listed at {home}, but DNS names {origin}, which {why}");
                fault(Reason::AtnBindingMismatch, message)
            };
            let other =
                self.partner_at(&origin).map_err(|_| mismatch("is not in the federation"))?;
            let asked = Instant::now();
            if !list_alike(id, [partner, &other], None).await?
                && !list_alike(id, [partner, &other], Some(asked)).await?
            {
                return Err(mismatch("lists another key or other artifacts for it"));
            }
        }
        Ok(())
    }
}

async fn list_alike(
    id: &str,
    [a, b]: [&Partner; 2],
    since: Option<Instant>,
) -> Result<bool, Refusal> {
    let (first, second) = tokio::try_join!(a.index(since), b.index(since))?;
    let (first, second) = tokio::try_join!(a.fingerprint(&first, id), b.fingerprint(&second, id))?;
    Ok(first.is_some() && first == second)
}
