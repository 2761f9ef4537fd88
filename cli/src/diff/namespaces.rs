//! What a namespace admits besides its agents. It belongs to no agent, and can be the widest change of all.

use super::gains::Change;
use remit_core::mandate::Mode;
use remit_crds::{ResolvedNamespace, image::repository_covers};

/// `None` stands for a namespace that is not governed.
pub(super) fn gains(
    old: Option<&ResolvedNamespace>,
    new: Option<&ResolvedNamespace>,
) -> Vec<Change> {
    let Some(old) = old else { return Vec::new() };
    let Some(new) = new else {
        return vec![Change::new(
            "unmanagedPods",
            format!("{:?}", old.unmanaged_pods),
            "not governed",
        )];
    };
    let mut changes = Vec::new();
    if old.earned_by.is_some() && new.earned_by.is_none() {
        changes.push(Change::new("trust", "Earned", "Assigned"));
    }
    if (old.mode(), new.mode()) == (Mode::Enforce, Mode::Monitor) {
        changes.push(Change::new("mode", "Enforce", "Monitor"));
    }
    if new.unmanaged_pods > old.unmanaged_pods {
        changes.push(Change::new(
            "unmanagedPods",
            format!("{:?}", old.unmanaged_pods),
            format!("{:?}", new.unmanaged_pods),
        ));
    }
    for exempt in &new.exempt {
        let account = &exempt.service_account_name;
        let before = || {
            old.exempt
                .iter()
                .filter(|before| before.service_account_name == *account)
                .flat_map(|before| &before.images)
        };
        let added = exempt
            .images
            .iter()
            .filter(|image| !before().any(|known| repository_covers(known, image)));
        changes
            .extend(added.map(|image| Change::added("exempt", format!("{account} with {image}"))));
    }
    changes
}
