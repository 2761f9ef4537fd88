//! Which capture can work in a pod, given its mesh, its ports and its namespace's Pod Security.

use super::{Case, Container, EPHEMERAL, case::is_exempt, items};
use crate::Reason;
use remit_core::{
    mandate::Mode,
    pod::{ADMIN_PORT, Capture, DNS_PORT, EXPLICIT_PORT, REDIRECT_PORT},
};
use remit_crds::{Key, pod_security};
use std::collections::BTreeMap;

impl Case<'_> {
    /// Whether this is a service mesh's own container, which Explicit capture leaves as it is.
    pub(super) fn is_mesh(&self, container: Container<'_>) -> bool {
        let exempt = |agent| container.image().parse().is_ok_and(|image| is_exempt(agent, &image));
        container.mesh().is_some()
            && container.list != EPHEMERAL
            && (self.mode == Mode::Monitor || self.agent.as_ref().is_some_and(exempt))
    }

    /// Where Redirect cannot work, Monitor mode goes on with Explicit, since it must cause no outage.
    pub(super) fn choose_capture(
        &mut self,
        wanted: Capture,
        namespace_labels: &BTreeMap<String, String>,
    ) {
        self.capture = Some(wanted);
        if self.is_update {
            return;
        }
        let advice = format!("set capture: Explicit on {}", Key::namespace(self.pod.namespace));
        let mesh = self.pod.containers().find_map(|container| {
            Some((
                container.field("name"),
                format!(
                    "{} redirects this pod's traffic, as capture Redirect does; {advice}",
                    container.mesh()?
                ),
            ))
        });
        let pod_security = pod_security::strict_level(namespace_labels)
            .and_then(|level| pod_security::conflict(&self.governor, self.pod.namespace, level))
            .map(|message| ("metadata.namespace".into(), message));
        for (field, message) in
            mesh.into_iter().chain(pod_security).filter(|_| wanted == Capture::Redirect)
        {
            self.notices.push(Reason::CaptureConflict.reject(field, message));
            self.capture = Some(Capture::Explicit);
        }
        let redirecting = self.capture == Some(Capture::Redirect);
        let taken = if redirecting {
            &[ADMIN_PORT, REDIRECT_PORT, DNS_PORT][..]
        } else {
            &[EXPLICIT_PORT, ADMIN_PORT]
        };
        for container in self.pod.containers() {
            for (index, port) in items(&container.json["ports"]).enumerate() {
                if let Some(port) = taken.iter().find(|taken| port["containerPort"] == **taken) {
                    let field = container.field(format_args!("ports[{index}].containerPort"));
                    self.notices.push(Reason::CaptureConflict.reject(
                        field,
                        format!("the sidecar listens on {port}; choose another port"),
                    ));
                    self.capture = None;
                }
            }
        }
        // Capture rules in the host's network would redirect the whole node.
        if self.pod.spec()["hostNetwork"] == true || self.pod.spec()["os"]["name"] == "windows" {
            self.capture = None;
        }
    }
}
