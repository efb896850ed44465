//! Chinook's tables as cached rows, each beside the columns that fill it.
//!
//! Names in braces are as Postgres has them; see `Database::spell`.

use larder::Cached;
use serde::Deserialize;
use sqlx::FromRow;

pub trait Table: Cached + PartialEq + Unpin + serde::de::DeserializeOwned {
    /// A `SELECT` of the whole table, whose columns are named as the fields are.
    const SELECT: &str;
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
pub struct Artist {
    #[cache(primary)]
    pub id: i32,
    #[cache(key)]
    pub name: Option<String>,
}

impl Table for Artist {
    const SELECT: &str = "SELECT {artist_id} AS id, name AS name FROM artist";
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
pub struct Album {
    #[cache(primary)]
    pub id: i32,
    #[cache(key)]
    pub title: String,
    #[cache(collection(order_by(title)))]
    pub artist: i32,
}

impl Table for Album {
    const SELECT: &str =
        "SELECT {album_id} AS id, title AS title, {artist_id} AS artist FROM album";
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
pub struct Track {
    #[cache(primary)]
    pub id: i32,
    pub name: String,
    #[cache(collection(order_by(desc(price), name)))]
    pub album: Option<i32>,
    #[cache(collection)]
    pub composer: Option<String>,
    #[cache(ordered)]
    pub length: i32,
    pub price: f64,
}

impl Table for Track {
    const SELECT: &str = "SELECT {track_id} AS id, name AS name, {album_id} AS album, composer AS composer, \
        milliseconds AS length, CAST({unit_price} AS FLOAT) AS price FROM track";
}

/// A wrong guess about the data: an album can have two tracks of one name.
#[derive(Clone, Debug, PartialEq, Cached, FromRow, Deserialize)]
#[cache(key(name = title, fields(album, name)))]
pub struct UniquelyNamedTrack {
    #[cache(primary)]
    pub id: i32,
    pub name: String,
    pub album: Option<i32>,
}

impl Table for UniquelyNamedTrack {
    const SELECT: &str = "SELECT {track_id} AS id, name AS name, {album_id} AS album FROM track";
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
#[cache(key(name = full_name, fields(first_name, last_name)))]
pub struct Customer {
    #[cache(primary)]
    pub id: i32,
    #[cache(key, ignore_case)]
    pub email: String,
    #[cache(collection(order_by(last_name, first_name)))]
    pub country: Option<String>,
    pub first_name: String,
    pub last_name: String,
}

impl Table for Customer {
    const SELECT: &str = "SELECT {customer_id} AS id, email AS email, country AS country, \
        {first_name} AS first_name, {last_name} AS last_name FROM customer";
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
pub struct Invoice {
    #[cache(primary)]
    pub id: i32,
    #[cache(collection(order_by(desc(date))))]
    pub customer: i32,
    #[cache(ordered)]
    pub date: String,
    #[cache(ordered)]
    pub total: f64,
}

impl Table for Invoice {
    const SELECT: &str = "SELECT {invoice_id} AS id, {customer_id} AS customer, \
        CAST({invoice_date} AS TEXT) AS date, CAST(total AS FLOAT) AS total FROM invoice";
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
#[cache(key(name = item, fields(invoice, track)))]
pub struct InvoiceLine {
    #[cache(primary)]
    pub id: i32,
    #[cache(collection)]
    pub invoice: i32,
    pub track: i32,
}

impl Table for InvoiceLine {
    const SELECT: &str = "SELECT {invoice_line_id} AS id, {invoice_id} AS invoice, {track_id} AS track FROM {invoice_line}";
}

#[derive(Clone, PartialEq, Cached, FromRow, Deserialize)]
#[cache(primary(name = link, fields(playlist, track)))]
pub struct PlaylistTrack {
    #[cache(collection)]
    pub playlist: i32,
    pub track: i32,
}

impl Table for PlaylistTrack {
    const SELECT: &str =
        "SELECT {playlist_id} AS playlist, {track_id} AS track FROM {playlist_track}";
}
