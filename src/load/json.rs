//! Loads from JSON and JSON Lines files.

use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::PathBuf;

use serde::de::{self, DeserializeOwned, Deserializer, SeqAccess, Visitor};

use super::{CacheLoader, Gatherer, LoadContext, Loaded, off_workers};
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;

/// Streams `serde::Deserialize` rows from a UTF-8 file, reading it anew at each refresh.
///
/// A byte-order mark, CRLF and blank lines change nothing. Values may nest 128 deep. Replace the
/// file by renaming another over it: a JSON Lines file that is half written looks like a short one.
#[derive(Clone, Debug)]
pub struct JsonLoader {
    path: PathBuf,
    lines: bool,
}

impl JsonLoader {
    /// A file that holds one array of rows.
    pub fn array(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), lines: false }
    }

    /// A JSON Lines file: one row a line.
    pub fn lines(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), lines: true }
    }

    fn open(&self) -> io::Result<BufReader<File>> {
        let mut file = BufReader::with_capacity(1 << 16, File::open(&self.path)?);
        match file.fill_buf()? {
            [0xEF, 0xBB, 0xBF, ..] => file.consume(3),
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => {
                return Err(io::Error::other("it is UTF-16; save it as UTF-8"));
            }
            _ => (),
        }
        Ok(file)
    }

    fn read<T: DeserializeOwned>(&self, context: &LoadContext) -> Result<Loaded<T>> {
        let unreadable = || Error::new(ErrorKind::Source, "cannot read the file");
        let file = self.open().map_err(|cause| unreadable().caused_by(cause))?;
        let mut json = serde_json::Deserializer::from_reader(file);
        let mut rows = Gatherer::new(context);
        let read = if self.lines {
            json.into_iter().try_for_each(|row| rows.push(row?).map_err(de::Error::custom))
        } else {
            json.deserialize_seq(Elements(&mut rows)).and_then(|()| json.end())
        };
        match read {
            Ok(()) => Ok(rows.finish().into()),
            Err(cause) if cause.is_io() => Err(unreadable().caused_by(cause)),
            Err(cause) => {
                Err(Error::new(ErrorKind::Decode, format!("row {}", rows.number()))
                    .caused_by(cause))
            }
        }
    }
}

impl<T: Cached + DeserializeOwned> CacheLoader<T> for JsonLoader {
    async fn load(&self, context: &LoadContext) -> Result<Loaded<T>> {
        let (loader, context) = (self.clone(), context.clone());
        off_workers(move || {
            loader.read(&context).map_err(|error| error.within(loader.path.display()))
        })
        .await
    }
}

struct Elements<'a, 'c, T>(&'a mut Gatherer<'c, T>);

impl<'de, T: DeserializeOwned> Visitor<'de> for Elements<'_, '_, T> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of rows (for one row a line, use `JsonLoader::lines`)")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(row) = elements.next_element()? {
            self.0.push(row).map_err(de::Error::custom)?;
        }
        Ok(())
    }
}
