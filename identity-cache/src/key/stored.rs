use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

const INLINE: usize = 54;

/// A key as the store has it. Most are held inline, since a batch makes and copies one for each row.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum KeyText {
    Short([u8; INLINE], u8),
    Long(Arc<str>),
}

impl KeyText {
    #[inline]
    pub(crate) fn joined<const N: usize>(parts: [&str; N]) -> Self {
        let mut bytes = [0; INLINE];
        let mut length = 0;
        for part in parts {
            let Some(room) = bytes.get_mut(length..length + part.len()) else {
                return Self::Long(parts.concat().into());
            };
            room.copy_from_slice(part.as_bytes());
            length += part.len();
        }
        Self::Short(bytes, length as u8)
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Short(bytes, length) => &bytes[..usize::from(*length)],
            Self::Long(text) => text.as_bytes(),
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        std::str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    pub(crate) fn is_generation(&self) -> bool {
        self.as_bytes().ends_with(super::name::GENERATION.as_bytes())
    }
}

impl From<&str> for KeyText {
    #[inline]
    fn from(text: &str) -> Self {
        match text.len() {
            ..=INLINE => Self::joined([text]),
            _ => Self::Long(text.into()),
        }
    }
}

impl Hash for KeyText {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}

impl fmt::Display for KeyText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for KeyText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
