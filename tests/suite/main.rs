//! Tests of the public API. They are one program, so that they link once.

mod databases;
mod derive;
mod fixtures;
mod frozen_model;
mod keys;
mod loaders;
mod refresh;
mod sql;
