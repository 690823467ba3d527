//! Installing capture from a process that has found it missing or outdated.

use std::time::Instant;

use super::SessionConnection;
use crate::capture::installation::{self, Goal, Naming, Patience};
use crate::database::Backend;

/// After a repair has failed for a reason other than a busy table, such as a missing right, the next attempt waits for
/// this many check intervals.
const CHECKS_AFTER_FAILURE: u32 = 60;

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Runs `install` if the application has asked for that, and says whether it has worked.
    pub(super) async fn repair_capture(&mut self, patience: Patience) -> bool {
        if !self.may_repair() {
            return false;
        }
        let cache = self.session.cache.clone();
        let lock = match patience {
            Patience::OneTry => DB::DIALECT.impatient_install_lock(),
            Patience::ManyTries => DB::DIALECT.install_lock(false),
        };
        self.save_diagnostics(true).await;
        // Record the abort first, so that the lock is released if this future is dropped.
        self.session.cleanup_sql.push(lock.abort.clone());
        let (db, io_mode) = (&mut self.executor, self.session.io_mode);
        let installed = installation::apply(db, DB::DIALECT, &Naming::Keep, io_mode, Goal::Add, lock, patience).await;
        self.session.cleanup_sql.pop();
        match &installed {
            Ok(()) => tracing::info!("capture was missing or outdated, and has been installed"),
            Err(error) if installation::is_busy(error) => {
                tracing::debug!("capture cannot be repaired while a table is busy")
            }
            Err(error) => {
                *self.session.source.repair_failed_at.lock() = Some(Instant::now());
                cache.warnings().once(format!("capture could not be repaired: {}", error.cause()));
            }
        }
        installed.is_ok()
    }

    /// Whether this session may install capture. It must still have the schemas and the role that the source opened
    /// with, since the triggers are created in those schemas and run with that role's rights. A connection that is
    /// running a migration is left to finish it.
    fn may_repair(&self) -> bool {
        let session = &*self.session;
        let policy = session.cache.policy();
        let is_too_soon = |failed: Instant| failed.elapsed() < policy.check_interval * CHECKS_AFTER_FAILURE;
        let is_as_opened =
            session.settings.as_ref().is_some_and(|now| now.role == session.home.role) && session.is_at_home();
        policy.repairs_capture
            && session.cache.captures()
            && is_as_opened
            && self.is_outside_transactions()
            && !session.is_on_standby()
            && !session.must_stay_unaltered
            && !session.has_changed_schema
            && !session.source.repair_failed_at.lock().is_some_and(is_too_soon)
    }
}
