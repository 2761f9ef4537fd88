use super::{Fault, Finding, excesses, orphaned, over_cap, references};
use crate::{
    Object, ResolvedNamespace, Snapshot, attestation::Requirement, image::ImageRef,
    kinds::AgentNamespaceSpec, registration::KUBE_SYSTEM,
};
use remit_core::{mandate::Mode, trust::TrustMode};

impl Snapshot {
    pub(super) fn review_namespace(
        &self,
        object: &Object,
        spec: &AgentNamespaceSpec,
        before: Option<&AgentNamespaceSpec>,
    ) -> Vec<Finding> {
        let above = self.above_namespace(object);
        let resolved = above.clone().with(object);
        let mut findings = Vec::new();
        if spec.governs() && object.key.name == KUBE_SYSTEM {
            findings.push(Fault::Invalid.at(
                "metadata.name",
                "kube-system cannot be governed: the cluster must start without Remit",
            ));
        }
        let parent_is_new = before.is_none_or(|before| before.parent != spec.parent);
        findings.extend(above.broken.as_ref().map(|broken| {
            let mut finding = orphaned(object, broken, parent_is_new);
            if spec.governs() && finding.fault == Fault::Missing {
                finding.message.push_str(
                    "; until that is mended, new pods here are refused whatever the mode",
                );
            }
            finding
        }));

        let mut loosened = loosenings(spec, &above, &resolved);
        if let Some(before) = before {
            let standing = loosenings(before, &above, &resolved);
            loosened.retain(|finding| !standing.contains(finding));
        }
        findings.extend(loosened);
        findings.extend(clashes(object, spec, &above));
        findings.extend(
            spec.policy
                .iter()
                .flat_map(|policy| references::of_approval("spec.policy", policy, self.governor())),
        );
        if let Some(mandate) = &spec.mandate {
            findings.extend(excesses(
                &above.chain,
                mandate,
                before.and_then(|before| before.mandate.as_ref()),
            ));
        }
        if above.broken.is_none() {
            // A limit here may name an upstream that only a child defines.
            let family = self.family(&object.key);
            let children = family
                .iter()
                .filter(|key| **key != object.key)
                .filter_map(|key| self.get(key)?.agent_namespace());
            let upstreams: Vec<_> = resolved
                .catalogue
                .iter()
                .chain(children.flat_map(|child| &child.upstreams))
                .collect();
            findings.extend(
                spec.mandate.iter().flat_map(|mandate| references::of_mandate(mandate, &upstreams)),
            );
            findings.extend(references::of_tools(
                "spec.policy",
                spec.policy.as_ref().and_then(|policy| policy.tools.as_ref()),
                &upstreams,
            ));
        }
        findings
    }
}

/// The restrictions outside the mandate that `spec` would loosen.
fn loosenings(
    spec: &AgentNamespaceSpec,
    above: &ResolvedNamespace,
    resolved: &ResolvedNamespace,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let (Some(Mode::Monitor), Some(rule)) = (spec.mode, &above.enforced_by) {
        let message = format!(
            "asks for Monitor, but {rule} is Enforce; an Exemption that waives Enforcement does this for a time"
        );
        findings.push(Fault::Exceeds.at("spec.mode", message));
    }
    if let (Some(TrustMode::Assigned), Some(rule)) = (spec.trust, &above.earned_by) {
        findings.push(
            Fault::Exceeds.at("spec.trust", format!("asks for Assigned, but {rule} is Earned")),
        );
    }
    let clearance = spec.clearance.unwrap_or_default();
    let max = over_cap("spec.clearance.max", clearance.max, above.max_clearance.as_ref());
    findings.extend(max.or_else(|| {
        over_cap("spec.clearance.max", clearance.max, resolved.provenance_cap().as_ref())
    }));
    findings.extend(over_cap(
        "spec.clearance.default",
        clearance.default,
        resolved.clearance_cap().as_ref(),
    ));

    let Some(attestation) = &spec.attestation else { return findings };
    let demanding =
        || above.attestations.iter().filter(|above| above.value.requirement() != Requirement::None);
    if let (Some(Requirement::None), Some(stricter)) = (attestation.require, demanding().next()) {
        let message = format!(
            "asks for None, but {} must pass too; an Exemption that waives Attestation does this for a time",
            stricter.rule
        );
        findings.push(Fault::Exceeds.at("spec.attestation.require", message));
    }
    for (index, pattern) in attestation.exempt_images.iter().flatten().enumerate() {
        let Ok(example) = pattern.replace('*', "any").parse::<ImageRef>() else { continue };
        if let Some(stricter) = demanding().find(|above| !above.value.exempts(&example)) {
            let message = format!(
                "asks to exempt {pattern}, but {} does not",
                stricter.rule.join("exemptImages")
            );
            findings.push(
                Fault::Exceeds.at(format!("spec.attestation.exemptImages[{index}]"), message),
            );
        }
    }
    findings
}

fn clashes(object: &Object, spec: &AgentNamespaceSpec, above: &ResolvedNamespace) -> Vec<Finding> {
    let (source, mut catalogue) = (object.key.source(), above.catalogue.clone());
    let clash = |(index, upstream): (usize, &remit_core::catalogue::Upstream)| {
        let field = format!("spec.upstreams[{index}]");
        let winner = catalogue.add(upstream.clone(), source.at(&field)).err()?;
        Some(if winner.object == source {
            Fault::Invalid.at(field, format!("has the same address as {}", winner.field))
        } else {
            Fault::Advice.at(
                field,
                format!(
                    "is not used: {winner} has the same name or address, and the ancestor wins"
                ),
            )
        })
    };
    spec.upstreams.iter().enumerate().filter_map(clash).collect()
}
