//! What axum handlers take from larder, and give back.

use std::convert::Infallible;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};

use crate::error::{Error, ErrorKind};
use crate::global::{GlobalCache, Snapshot};
use crate::key::Cached;
use crate::local;

/// Takes a snapshot of the `GlobalCache<T>` in the router's state. If the request's cache falls
/// through to it, this is the version that it has pinned.
impl<T: Cached, S: Sync> FromRequestParts<S> for Snapshot<T>
where
    GlobalCache<T>: FromRef<S>,
{
    type Rejection = Infallible;

    async fn from_request_parts(_: &mut Parts, state: &S) -> Result<Self, Infallible> {
        Ok(local::pinned(&GlobalCache::from_ref(state)))
    }
}

/// 409 for a conflict, a duplicate key or a broken constraint, and otherwise 500. The body and the
/// log give only the kind, since the text may quote rows; the error itself is in the response's
/// extensions.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self.kind() {
            ErrorKind::Conflict | ErrorKind::Duplicate | ErrorKind::Constraint => {
                StatusCode::CONFLICT
            }
            kind => {
                tracing::error!(cache = self.cache(), cause = %kind, "a request failed");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        let mut response = (status, self.kind().to_string()).into_response();
        response.extensions_mut().insert(self);
        response
    }
}
