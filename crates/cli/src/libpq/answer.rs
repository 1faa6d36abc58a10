//! One result of a statement.

use std::ptr::NonNull;

use pq_sys::*;
use recon_core::error::Cause;
use recon_sql::Failure;

use super::text;

pub struct Answer(NonNull<PGresult>);

#[derive(PartialEq)]
pub enum Status {
    /// It may have rows.
    Fine,
    Failed,
    /// A statement before it in its message failed.
    Skipped,
    /// The server has answered the whole message.
    Done,
}

impl Answer {
    /// # Safety
    /// The pointer must be NULL, or a result that nothing else frees.
    pub(super) unsafe fn own(raw: *mut PGresult) -> Option<Answer> {
        NonNull::new(raw).map(Answer)
    }

    pub fn status(&self) -> Status {
        // SAFETY: the result is valid.
        match unsafe { PQresultStatus(self.0.as_ptr()) } {
            ExecStatusType::PGRES_PIPELINE_SYNC => Status::Done,
            ExecStatusType::PGRES_PIPELINE_ABORTED => Status::Skipped,
            ExecStatusType::PGRES_FATAL_ERROR | ExecStatusType::PGRES_BAD_RESPONSE => Status::Failed,
            _ => Status::Fine,
        }
    }

    /// The first column of each row; `None` is NULL.
    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        let raw = self.0.as_ptr();
        // SAFETY: the result is valid, each row is in it, and its values last as long as it does.
        unsafe {
            (0..PQntuples(raw)).map(move |row| {
                (PQnfields(raw) > 0 && PQgetisnull(raw, row, 0) == 0).then(|| {
                    std::slice::from_raw_parts(PQgetvalue(raw, row, 0).cast(), PQgetlength(raw, row, 0) as usize)
                })
            })
        }
    }

    /// Such as `COMMIT` or `UPDATE 3`.
    pub fn tag(&self) -> String {
        // SAFETY: the result is valid, and its tag is a C string.
        unsafe { text(PQcmdStatus(self.0.as_ptr())) }
    }

    /// The error of one that has [`Status::Failed`]. Its `original` is its [`Cause`].
    pub fn failure(&self) -> Failure {
        // SAFETY: the result is valid, and each field is NULL or a C string.
        let field = |code: u8| unsafe { text(PQresultErrorField(self.0.as_ptr(), code.into())) };
        let (cause, message) = match field(b'C').as_bytes().try_into() {
            Ok(sqlstate) => (Cause::Server(sqlstate), field(b'M')),
            // SAFETY: as above. Such an error is libpq's own.
            Err(_) => (Cause::Protocol, unsafe { text(PQresultErrorMessage(self.0.as_ptr())) }),
        };
        let (sqlstate, detail, hint) = (cause.sqlstate().into(), field(b'D'), field(b'H'));
        Failure { sqlstate, message, detail, hint, original: Box::new(cause) }
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        // SAFETY: the result is ours.
        unsafe { PQclear(self.0.as_ptr()) }
    }
}
