//! Writes a policy as XML, through serde.

use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::model::{Named, Sections};
use super::schema::{ROOT, Section};

pub(super) fn xml(sections: &Sections) -> Result<String, quick_xml::SeError> {
    let mut xml = String::new();
    let mut serializer = quick_xml::se::Serializer::with_root(&mut xml, Some(ROOT))?;
    serializer.indent(' ', 2);
    Root(sections).serialize(serializer)?;
    Ok(xml + "\n")
}

struct Root<'a>(&'a Sections);

impl Serialize for Root<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(
            self.0.iter().map(|(&(section, _), named)| (section.element(), Cache(section, named))),
        )
    }
}

struct Cache<'a>(Section, &'a Named);

// quick-xml takes a key that starts with `@` for an attribute.
impl Serialize for Cache<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(section, Named { name, settings }) = self;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry(&format!("@{}", section.label()), name)?;
        for element in section.elements() {
            let own = section.settings().filter(|setting| setting.element == element);
            let set = own.filter_map(|setting| {
                Some((format!("@{}", setting.attribute), (setting.write)(settings)?))
            });
            let attributes = Attributes(set.collect());
            if !attributes.0.is_empty() {
                map.serialize_entry(element, &attributes)?;
            }
        }
        map.end()
    }
}

struct Attributes(Vec<(String, String)>);

impl Serialize for Attributes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
