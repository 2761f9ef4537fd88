//! W3C Trace Context's `traceparent`.

use std::fmt;

use hex::FromHex;
use http::HeaderMap;

use super::TRACEPARENT;

const SAMPLED: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Parent {
    pub(super) trace: [u8; 16],
    pub(super) span: [u8; 8],
    pub(super) flags: u8,
}

impl Parent {
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(TRACEPARENT).iter();
        Self::parse(values.next().filter(|_| values.next().is_none())?.to_str().ok()?)
    }

    /// A later version may add fields after these.
    pub(super) fn parse(text: &str) -> Option<Self> {
        fn field<T: FromHex>(text: Option<&str>) -> Option<T> {
            T::from_hex(text.filter(|text| !text.contains(char::is_uppercase))?).ok()
        }
        let mut fields = text.split('-');
        let [version]: [u8; 1] = field(fields.next())?;
        let (trace, span) = (field(fields.next())?, field(fields.next())?);
        let [flags]: [u8; 1] = field(fields.next())?;
        let known = version != 0xff && (version > 0 || fields.next().is_none());
        Some(Self { trace, span, flags })
            .filter(|parent| known && parent.trace != [0; 16] && parent.span != [0; 8])
    }

    pub(super) fn is_sampled(self) -> bool {
        self.flags & SAMPLED != 0
    }
}

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{}-{}-{:02x}", hex::encode(self.trace), hex::encode(self.span), self.flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_traceparent_is_continued() {
        let (trace, span) = ("ab".repeat(16), "cd".repeat(8));
        let good = format!("00-{trace}-{span}-03");
        for same in [good.clone(), format!("01-{trace}-{span}-03-more")] {
            assert_eq!(Parent::parse(&same).unwrap().to_string(), good);
        }
        for bad in [
            String::new(),
            good.to_uppercase(),
            format!("{good}-more"),
            format!("{good}0"),
            format!("ff-{trace}-{span}-01"),
            format!("00-{trace}-{span}"),
            format!("00-{span}-{trace}-01"),
            good.replace("ab", "00"),
            good.replace("cd", "00"),
            good.replace("cd", "é"),
        ] {
            assert_eq!(Parent::parse(&bad), None, "{bad}");
        }
    }
}
