//! Every Remit object of a cluster, or of a set of files.

use crate::{Key, Kind, Object, kinds::GovernorSpec};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, LazyLock},
};

#[derive(Clone, Debug, Default)]
pub struct Snapshot(BTreeMap<Key, Arc<Object>>);

impl FromIterator<Object> for Snapshot {
    fn from_iter<T: IntoIterator<Item = Object>>(objects: T) -> Self {
        Self(objects.into_iter().map(|object| (object.key.clone(), Arc::new(object))).collect())
    }
}

impl Snapshot {
    /// Returns the object that it replaces.
    pub fn insert(&mut self, object: Object) -> Option<Arc<Object>> {
        self.0.insert(object.key.clone(), Arc::new(object))
    }

    pub fn remove(&mut self, key: &Key) -> Option<Arc<Object>> {
        self.0.remove(key)
    }

    pub fn get(&self, key: &Key) -> Option<&Arc<Object>> {
        self.0.get(key)
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = &Arc<Object>> {
        self.starting_at(Key::new(kind, "", "")).take_while(move |object| object.key.kind == kind)
    }

    pub fn within<'a>(
        &'a self,
        kind: Kind,
        namespace: &'a str,
    ) -> impl Iterator<Item = &'a Arc<Object>> {
        self.starting_at(Key::new(kind, namespace, ""))
            .take_while(move |object| object.key.kind == kind && object.key.namespace == namespace)
    }

    fn starting_at(&self, first: Key) -> impl Iterator<Item = &Arc<Object>> {
        self.0.range(first..).map(|(_, object)| object)
    }

    /// The defaults stand in for a Governor that is absent. One that is invalid also breaks every chain.
    pub fn governor(&self) -> &GovernorSpec {
        static DEFAULTS: LazyLock<GovernorSpec> = LazyLock::new(GovernorSpec::default);
        self.get(&Key::governor()).and_then(|object| object.governor()).unwrap_or(&DEFAULTS)
    }

    /// An Agent or AgentNamespace, whether or not it exists, and all of its kind that inherit from it.
    pub fn family(&self, top: &Key) -> BTreeSet<Key> {
        let mut children: BTreeMap<Key, Vec<&Key>> = BTreeMap::new();
        for object in self.within(top.kind, &top.namespace) {
            object
                .parent()
                .into_iter()
                .for_each(|parent| children.entry(parent).or_default().push(&object.key));
        }
        let (mut family, mut waiting) = (BTreeSet::new(), vec![top]);
        while let Some(key) = waiting.pop() {
            family.insert(key.clone());
            waiting.extend(children.remove(key).unwrap_or_default());
        }
        family
    }

    /// Every object whose status or bundle may differ once `changed` is written or deleted, itself included.
    pub fn affected_by(&self, changed: &Object) -> BTreeSet<Key> {
        let key = &changed.key;
        let keys = |kind, namespace: &str| {
            self.within(kind, namespace).map(|object| object.key.clone()).collect::<Vec<_>>()
        };
        let beneath = |top: &Key| {
            let family = self.family(top);
            let namespaces = family.iter().filter(|key| key.kind == Kind::AgentNamespace);
            let members = namespaces
                .flat_map(|key| [keys(Kind::Agent, &key.name), keys(Kind::AgentPolicy, &key.name)]);
            members.flatten().chain(family.iter().cloned()).collect::<Vec<_>>()
        };
        let mut affected = BTreeSet::from([key.clone()]);
        match key.kind {
            Kind::Governor => affected.extend(self.0.keys().cloned()),
            Kind::KillSwitch => {
                let agents = self.all(Kind::Agent).map(|agent| &agent.key);
                let stopped = |agent: &&Key| self.stops(changed, agent);
                affected.extend(agents.filter(stopped).cloned());
            }
            Kind::AgentPolicy => affected.extend(keys(Kind::Agent, &key.namespace)),
            Kind::Exemption => affected.extend(
                changed.exemption().and_then(|spec| spec.target.key()).iter().flat_map(beneath),
            ),
            Kind::Agent | Kind::AgentNamespace => {
                affected.extend(beneath(key));
                affected.extend(keys(Kind::KillSwitch, ""));
                affected.extend(keys(Kind::AgentPolicy, &key.namespace));
                let targets = |object: &&Arc<Object>| {
                    object.exemption().and_then(|spec| spec.target.key()).as_ref() == Some(key)
                };
                affected.extend(
                    self.all(Kind::Exemption).filter(targets).map(|object| object.key.clone()),
                );
            }
        }
        // Whoever may delegate to an Agent carries a comparison with it.
        affected.extend(self.cataloguing(&affected).iter().flat_map(beneath));
        if key.kind == Kind::AgentNamespace {
            // An ancestor may name an upstream that only this one defines.
            affected.extend(self.ancestors(changed).0.iter().map(|object| object.key.clone()));
        }
        affected
    }
}
