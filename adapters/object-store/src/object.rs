//! One version of an object, as its store describes it.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;
use chrono::{DateTime, Utc};
use nvtier::TypedValue;
use object_store::path::Path;
use object_store::{Attribute, Attributes, GetResult, ObjectMeta};
use serde::{Deserialize, Serialize};

/// What tells an object's bytes from any others that its path has had.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Identity {
    Tagged {
        e_tag: Option<String>,
        version: Option<String>,
    },
    /// The store gives nothing that would do, so the pieces belong to this one description.
    Drawn(u128),
}

impl Identity {
    pub(crate) fn tagged(e_tag: Option<&str>, version: Option<&str>) -> Option<Self> {
        // A weak ETag may stay when the bytes change. S3 calls every unversioned write "null".
        let e_tag = e_tag.filter(|it| !it.is_empty() && !it.starts_with("W/")).map(String::from);
        let version = version.filter(|it| !matches!(*it, "" | "null")).map(String::from);
        (e_tag.is_some() || version.is_some()).then_some(Self::Tagged { e_tag, version })
    }
}

/// A number that no other call, in any process, will give.
pub(crate) fn unique_id() -> u128 {
    let keys = RandomState::new();
    u128::from(keys.hash_one(0)) << 64 | u128::from(keys.hash_one(1))
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Object {
    pub(crate) meta: ObjectMeta,
    pub(crate) attributes: Attributes,
    pub(crate) identity: Identity,
}

impl Object {
    pub(crate) fn of(GetResult { meta, attributes, .. }: &GetResult) -> Self {
        let identity = Identity::tagged(meta.e_tag.as_deref(), meta.version.as_deref())
            .unwrap_or_else(|| Identity::Drawn(unique_id()));
        Self { meta: meta.clone(), attributes: attributes.clone(), identity }
    }

    pub(crate) fn is_tagged(&self) -> bool {
        matches!(self.identity, Identity::Tagged { .. })
    }

    /// The ETag that a request can insist on.
    pub(crate) fn strong_e_tag(&self) -> Option<&str> {
        match &self.identity {
            Identity::Tagged { e_tag, .. } => e_tag.as_deref(),
            Identity::Drawn(_) => None,
        }
    }

    pub(crate) fn has_bytes_of(&self, other: &Self) -> bool {
        match self.is_tagged() {
            true => self.identity == other.identity && self.meta.size == other.meta.size,
            false => self.meta == other.meta,
        }
    }
}

/// An [`Object`] on NVM, in postcard's format.
#[derive(Serialize, Deserialize)]
struct Record {
    location: String,
    last_modified: DateTime<Utc>,
    size: u64,
    e_tag: Option<String>,
    version: Option<String>,
    attributes: Vec<(AttributeName, String)>,
    identity: Identity,
}

#[derive(Serialize, Deserialize)]
enum AttributeName {
    /// A position in [`STANDARD_ATTRIBUTES`].
    Standard(usize),
    Metadata(String),
}

const STANDARD_ATTRIBUTES: [Attribute; 6] = [
    Attribute::ContentDisposition,
    Attribute::ContentEncoding,
    Attribute::ContentLanguage,
    Attribute::ContentType,
    Attribute::CacheControl,
    Attribute::StorageClass,
];

impl AttributeName {
    /// `None` for one that `object_store` has gained since, whose object's metadata is then not cached.
    fn of(attribute: &Attribute) -> Option<Self> {
        match attribute {
            Attribute::Metadata(name) => Some(Self::Metadata(name.to_string())),
            _ => STANDARD_ATTRIBUTES.iter().position(|it| it == attribute).map(Self::Standard),
        }
    }

    fn attribute(self) -> Option<Attribute> {
        match self {
            Self::Standard(position) => STANDARD_ATTRIBUTES.get(position).cloned(),
            Self::Metadata(name) => Some(Attribute::Metadata(name.into())),
        }
    }
}

impl TypedValue for Object {
    fn encoded_len(&self) -> Option<usize> {
        self.encode().map(|bytes| bytes.len())
    }

    fn encode(&self) -> Option<Bytes> {
        let ObjectMeta { location, last_modified, size, e_tag, version } = self.meta.clone();
        let attributes = (self.attributes.iter())
            .map(|(name, value)| Some((AttributeName::of(name)?, value.to_string())))
            .collect::<Option<_>>()?;
        let (location, identity) = (location.into(), self.identity.clone());
        let record = Record { location, last_modified, size, e_tag, version, attributes, identity };
        postcard::to_allocvec(&record).ok().map(Bytes::from)
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        let Record { location, last_modified, size, e_tag, version, attributes, identity } =
            postcard::from_bytes(&bytes).ok()?;
        let attributes = (attributes.into_iter())
            .map(|(name, value)| Some((name.attribute()?, value)))
            .collect::<Option<_>>()?;
        let location = Path::parse(location).ok()?;
        let meta = ObjectMeta { location, last_modified, size, e_tag, version };
        Some(Self { meta, attributes, identity })
    }
}
