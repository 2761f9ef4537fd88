use super::Broken;
use crate::{
    Key, Object, Snapshot,
    attestation::{Attestation, Requirement},
    image::ImageRef,
    kinds::{ExemptPods, UnmanagedPods},
};
use remit_core::{
    catalogue::Catalogue,
    clearance::Clearance,
    mandate::{Chain, Mode, ceiling},
    payment::Jurisdiction,
    pod::Capture,
    policy::PolicySpec,
    source::{Rule, Sourced},
    trust::TrustMode,
    units::Usd,
};

/// What a root gives unless it says otherwise, and the most that an image without provenance is trusted with.
const USUAL_CLEARANCE: Clearance = Clearance::L2;

/// What is in force in an AgentNamespace.
#[derive(Clone, Debug, Default)]
pub struct ResolvedNamespace {
    /// From the topmost that exists down to this one.
    pub lineage: Vec<Key>,
    pub broken: Option<Broken>,
    /// False if it is abstract.
    pub governs: bool,
    pub principal: String,
    /// The daily cap on payments of the AgentNamespace that names the principal.
    pub(crate) principal_cap: Option<Sourced<Usd>>,
    pub jurisdiction: Option<Jurisdiction>,
    pub unmanaged_pods: UnmanagedPods,
    pub capture: Capture,
    pub attestations: Vec<Sourced<Attestation>>,
    pub catalogue: Catalogue,
    pub chain: Chain,
    pub policies: Vec<Sourced<PolicySpec>>,
    pub exempt: Vec<ExemptPods>,
    /// The topmost link that sets `trust: Earned`.
    pub earned_by: Option<Rule>,
    pub(crate) enforced_by: Option<Rule>,
    pub(crate) default_clearance: Option<Clearance>,
    pub(crate) max_clearance: Option<Sourced<Clearance>>,
}

impl Snapshot {
    pub fn namespace(&self, name: &str) -> Option<ResolvedNamespace> {
        let object = self.get(&Key::namespace(name))?;
        Some(self.above_namespace(object).with(object))
    }

    /// What `object` inherits.
    pub(crate) fn above_namespace(&self, object: &Object) -> ResolvedNamespace {
        let (ancestors, broken) = self.ancestors(object);
        let broken = broken.or_else(|| Broken::invalid(self.get(&Key::governor())?));
        ancestors.into_iter().fold(
            ResolvedNamespace { broken, ..ResolvedNamespace::default() },
            ResolvedNamespace::with,
        )
    }
}

impl ResolvedNamespace {
    /// Adds the next link down.
    pub(crate) fn with(mut self, object: &Object) -> Self {
        self.lineage.push(object.key.clone());
        let Some(spec) = object.agent_namespace() else {
            return Self { governs: true, exempt: Vec::new(), ..self };
        };
        let source = object.key.source();
        let is_root = spec.parent.is_none();
        self.governs = spec.governs();
        self.exempt = spec.exempt.clone();
        if let Some(principal) = spec.principal.clone().filter(|named| *named != self.principal) {
            let cap = spec.mandate.as_ref().and_then(ceiling::PAYMENTS_PER_DAY.read);
            let rule = source.at("spec.mandate").join(ceiling::PAYMENTS_PER_DAY.field);
            (self.principal, self.principal_cap) =
                (principal, cap.map(|cap| Sourced::new(cap, rule)));
        }
        self.jurisdiction = spec.jurisdiction.clone().or(self.jurisdiction);
        self.unmanaged_pods = spec.unmanaged_pods.unwrap_or(self.unmanaged_pods);
        self.capture = spec.capture.unwrap_or(self.capture);
        if spec.mode.or(is_root.then_some(Mode::Enforce)) == Some(Mode::Enforce) {
            self.enforced_by.get_or_insert(source.at("spec.mode"));
        }
        if spec.trust == Some(TrustMode::Earned) {
            self.earned_by.get_or_insert(source.at("spec.trust"));
        }
        let clearance = spec.clearance.unwrap_or_default();
        self.default_clearance = clearance.default.or(self.default_clearance);
        let max = clearance.max.or(is_root.then_some(USUAL_CLEARANCE));
        self.max_clearance = lower(
            self.max_clearance,
            max.map(|max| Sourced::new(max, source.at("spec.clearance.max"))),
        );
        if let Some(mut attestation) = spec.attestation.clone() {
            if let (None, Some(above)) = (&attestation.exempt_images, self.attestations.last()) {
                attestation.exempt_images = above.value.exempt_images.clone();
            }
            self.attestations.push(Sourced::new(attestation, source.at("spec.attestation")));
        }
        for (index, upstream) in spec.upstreams.iter().enumerate() {
            // On a clash the earlier entry stays, and the review of this object says so.
            self.catalogue
                .add(upstream.clone(), source.at(format!("spec.upstreams[{index}]")))
                .ok();
        }
        self.chain.push(source.at("spec.mandate"), spec.mandate.clone().unwrap_or_default());
        self.policies.extend(
            spec.policy.clone().map(|policy| Sourced::new(policy, source.at("spec.policy"))),
        );
        self
    }

    /// A broken chain is enforced, since the missing link may have said so.
    pub fn mode(&self) -> Mode {
        if self.enforced_by.is_none() && self.broken.is_none() {
            Mode::Monitor
        } else {
            Mode::Enforce
        }
    }

    /// Whether `exempt` covers a pod without an Agent.
    pub fn exempts<'a>(
        &self,
        service_account: &str,
        mut images: impl Iterator<Item = &'a str>,
    ) -> bool {
        let entries =
            || self.exempt.iter().filter(|exempt| exempt.service_account_name == service_account);
        let listed = |image: ImageRef| {
            entries().flat_map(|exempt| &exempt.images).any(|pattern| image.is_in(pattern))
        };
        entries().next().is_some() && images.all(|image| image.parse().is_ok_and(listed))
    }

    pub(crate) fn default_clearance(&self) -> Clearance {
        self.default_clearance.unwrap_or(USUAL_CLEARANCE)
    }

    /// The most that an Agent here may hold.
    pub(crate) fn clearance_cap(&self) -> Option<Sourced<Clearance>> {
        lower(self.max_clearance.clone(), self.provenance_cap())
    }

    pub(crate) fn provenance_cap(&self) -> Option<Sourced<Clearance>> {
        let proven = self
            .attestations
            .iter()
            .any(|attestation| attestation.value.requirement() == Requirement::Provenance);
        let weak = self.attestations.last().filter(|_| !proven && self.broken.is_none())?;
        Some(Sourced::new(USUAL_CLEARANCE, weak.rule.join("require")))
    }
}

/// The lower of two caps, or the first if they are level.
pub(super) fn lower(
    first: Option<Sourced<Clearance>>,
    second: Option<Sourced<Clearance>>,
) -> Option<Sourced<Clearance>> {
    first.into_iter().chain(second).min_by_key(|cap| cap.value)
}
