//! How a stored or sent structure gains a field.
//!
//! A reader skips what follows the last field that it knows, so a frame's body, a value and a
//! message can each gain [`added`] fields at their end. A structure inside another can too, if it
//! is [`delimited`]. A field that earlier releases must not skip comes with a feature bit.

/// Serde for a field that earlier releases did not write. It has its default where it is absent.
pub mod added {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    /// Keeps an error inside the field apart from the end of the input before it.
    struct Present<T>(Result<T, String>);

    impl<'de, T: Deserialize<'de>> Deserialize<'de> for Present<T> {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            Ok(Self(T::deserialize(from).map_err(|error| error.to_string())))
        }
    }

    pub fn serialize<S: Serializer>(field: &impl Serialize, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_some(field)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
        from: D,
    ) -> Result<T, D::Error> {
        match Option::deserialize(from) {
            Ok(Some(Present(field))) => field.map_err(serde::de::Error::custom),
            Ok(None) | Err(_) => Ok(T::default()),
        }
    }
}

/// Serde for a structure as a byte string, whose length tells every reader where it ends.
pub mod delimited {
    use serde::de::{DeserializeOwned, Error};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(inner: &impl Serialize, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&postcard::to_stdvec(inner).expect("plain data"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: DeserializeOwned>(
        from: D,
    ) -> Result<T, D::Error> {
        postcard::from_bytes(<&[u8]>::deserialize(from)?).map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prelude::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Later {
        old: u32,
        #[serde(with = "added")]
        name: String,
        #[serde(with = "added")]
        is_set: bool,
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(bound = "T: Serialize + DeserializeOwned")]
    struct Outer<T>(#[serde(with = "delimited")] T, u8);

    fn read_as<T: DeserializeOwned>(written: impl Serialize) -> Option<T> {
        postcard::from_bytes(&postcard::to_stdvec(&written).unwrap()).ok()
    }

    #[test]
    fn earlier_and_later_releases_read_each_other_at_any_depth() {
        let later = |name: &str, is_set| Later { old: 300, name: name.into(), is_set };
        assert_eq!(read_as(later("new", true)), Some(later("new", true)));
        assert_eq!(read_as(Outer(later("new", true), 7)), Some(Outer(300_u32, 7)));
        assert_eq!(read_as(Outer(300_u32, 7)), Some(Outer(later("", false), 7)));
        assert_eq!(read_as((300_u32, Some("new"))), Some(later("new", false)));
    }

    #[test]
    fn a_field_that_is_there_and_wrong_is_not_taken_for_absent() {
        assert_eq!(read_as::<Later>((300_u32, Some("new"), Some(2_u8))), None);
        assert_eq!(read_as::<Later>((300_u32, Some(9_u8))), None);
        assert_eq!(read_as::<Later>(()), None);
    }
}
