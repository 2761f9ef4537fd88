//! The four places where cosign leaves evidence for a digest.

use super::{
    error::Fault,
    evidence::{BUNDLE, Descriptor, Evidence},
    registry::{MAX_DOCUMENT, PARALLEL, Repository, read_body, successful},
    statement::can_meet,
};
use futures::{Stream, StreamExt, join, stream};
use remit_crds::{attestation::Requirement, image::Digest};
use reqwest::{Method, Response, header::LINK};
use serde::Deserialize;

/// For each place. Past it the last ones count, since cosign appends.
const MAX_CANDIDATES: usize = 64;
const MAX_PAGES: usize = 8;
/// What some clients write in a referrer's descriptor in place of its own type.
const GENERIC_TYPES: [&str; 2] =
    ["application/vnd.oci.empty.v1+json", "application/vnd.oci.image.config.v1+json"];

#[derive(Default, Deserialize)]
struct Listing {
    manifests: Option<Vec<Descriptor>>,
    layers: Option<Vec<Descriptor>>,
    #[serde(flatten)]
    about: Descriptor,
}

enum Candidate {
    Referrer(Digest),
    Layer(Descriptor),
}

/// All that may meet `requirement`, a piece at a time, with each failure to read a part of it.
pub(super) async fn find(
    repository: &Repository,
    digest: &Digest,
    requirement: Requirement,
) -> impl Stream<Item = Result<Option<Evidence>, Fault>> + use<> {
    let tag = format!("sha256-{}", digest.hex());
    let (att, sig) = (format!("{tag}.att"), format!("{tag}.sig"));
    let signatures = async {
        match requirement {
            Requirement::Provenance => Ok(Vec::new()),
            _ => listed_under(repository, &sig).await,
        }
    };
    let (by_api, by_tag, attestations, signatures) = join!(
        referrers(repository, digest),
        listed_under(repository, &tag),
        listed_under(repository, &att),
        signatures,
    );
    let mut candidates = Vec::new();
    for (place, holds_referrers) in
        [(by_api, true), (by_tag, true), (attestations, false), (signatures, false)]
    {
        let listed = place.unwrap_or_else(|fault| {
            candidates.push(Err(fault));
            Vec::new()
        });
        let relevant = listed.into_iter().rev().filter(|entry| is_relevant(entry, requirement));
        let found = relevant.filter_map(|entry| match holds_referrers {
            true => may_be_bundle(&entry).then_some(Candidate::Referrer(entry.digest()?)),
            false => Some(Candidate::Layer(entry)),
        });
        candidates.extend(found.take(MAX_CANDIDATES).map(Ok));
    }
    let reads: Vec<_> =
        candidates.into_iter().map(|found| read(repository.clone(), found, requirement)).collect();
    stream::iter(reads).buffered(PARALLEL)
}

async fn read(
    repository: Repository,
    candidate: Result<Candidate, Fault>,
    requirement: Requirement,
) -> Result<Option<Evidence>, Fault> {
    let layer = match candidate? {
        Candidate::Layer(layer) => Some(layer),
        Candidate::Referrer(digest) => {
            let Listing { layers, about, .. } = parse(&repository.manifest(&digest).await?)?;
            let is_bundle = |layer: &Descriptor| layer.media_type.starts_with(BUNDLE);
            layers
                .into_iter()
                .flatten()
                .find(is_bundle)
                .filter(|_| is_relevant(&about, requirement))
        }
    };
    let Some((digest, layer)) = layer.and_then(|layer| Some((layer.digest()?, layer))) else {
        return Ok(None);
    };
    Evidence::parse(&layer, &repository.blob(&digest).await?).map(Some).map_err(Fault::Unusable)
}

/// Labels only spare us from fetching an SBOM. What counts is the signed statement's own type.
fn is_relevant(entry: &Descriptor, requirement: Requirement) -> bool {
    let label =
        entry.annotation("dev.sigstore.bundle.predicateType").or(entry.annotation("predicateType"));
    label.is_none_or(|predicate_type| can_meet(predicate_type, requirement))
}

fn may_be_bundle(entry: &Descriptor) -> bool {
    let kind = entry.artifact_type.as_deref().unwrap_or_default();
    kind.is_empty() || kind.starts_with(BUNDLE) || GENERIC_TYPES.contains(&kind)
}

async fn listed_under(repository: &Repository, tag: &str) -> Result<Vec<Descriptor>, Fault> {
    match repository.tagged(tag).await {
        Err(Fault::Missing) => Ok(Vec::new()),
        body => {
            parse(&body?).map(|listing| listing.manifests.or(listing.layers).unwrap_or_default())
        }
    }
}

async fn referrers(repository: &Repository, digest: &Digest) -> Result<Vec<Descriptor>, Fault> {
    let (mut listed, mut query) = (Vec::new(), Some(String::new()));
    for _ in 0..MAX_PAGES {
        let Some(page) = query else { break };
        let response =
            repository.request(Method::GET, &format!("referrers/{digest}{page}")).await?;
        // How registries without the API say so. A login that is refused is refused the tags too.
        if matches!(response.status().as_u16(), 400..=406 | 501) {
            break;
        }
        query = next_page(&response);
        let listing = parse(&read_body(successful(response)?, MAX_DOCUMENT).await?)?;
        listed.extend(listing.manifests.unwrap_or_default());
    }
    Ok(listed)
}

/// Only the link's query is taken, so that a login never follows it to another host.
fn next_page(response: &Response) -> Option<String> {
    let links = response.headers().get(LINK)?.to_str().ok()?;
    let next =
        links.split('<').find(|link| link.contains("rel=\"next\"") || link.contains("rel=next"))?;
    let (_, query) = next.split_once('>')?.0.split_once('?')?;
    Some(format!("?{query}"))
}

fn parse(json: &[u8]) -> Result<Listing, Fault> {
    serde_json::from_slice(json).map_err(|_| Fault::Unusable("a manifest is malformed".into()))
}
