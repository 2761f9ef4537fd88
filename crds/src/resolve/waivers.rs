use crate::{Key, Kind, Snapshot, kinds::Waiver};
use jiff::Timestamp;
use remit_core::source::Sourced;
use std::collections::BTreeMap;

/// The Exemptions that apply at one moment: for each waiver, the one that lasts longest.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Waivers(BTreeMap<Waiver, Sourced<Timestamp>>);

impl Waivers {
    /// When a waiver ends, if it applies.
    pub fn get(&self, waiver: Waiver) -> Option<&Sourced<Timestamp>> {
        self.0.get(&waiver)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Waiver, &Sourced<Timestamp>)> {
        self.0.iter().map(|(waiver, end)| (*waiver, end))
    }
}

impl Snapshot {
    /// What is waived for any of these objects.
    pub fn waivers(&self, lineage: &[Key], now: Timestamp) -> Waivers {
        let mut waivers = Waivers::default();
        for object in self.all(Kind::Exemption) {
            let Some(spec) = object.exemption().filter(|spec| now < spec.expires) else { continue };
            if !spec.target.key().is_some_and(|target| lineage.contains(&target)) {
                continue;
            }
            for waiver in &spec.waive {
                if waivers.get(*waiver).is_none_or(|end| end.value < spec.expires) {
                    waivers.0.insert(
                        *waiver,
                        Sourced::new(spec.expires, object.key.source().at("spec.waive")),
                    );
                }
            }
        }
        waivers
    }
}
