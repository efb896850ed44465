//! What the triggers cost writers, by pgbench.

use std::process::Command;

use larder::sql::Changes;
use tokio::runtime::Runtime;

use crate::loads::postgres_url;
use crate::measure::{Round, header, interleave};

fn pgbench(arguments: &[&str]) -> String {
    let run = Command::new("pgbench").args(arguments).arg(postgres_url()).output().unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    String::from_utf8(run.stdout).unwrap()
}

pub fn cost() {
    let runtime = &Runtime::new().unwrap();
    let pool = &runtime.block_on(sqlx::PgPool::connect(&postgres_url())).unwrap();
    pgbench(&["--initialize", "--quiet", "--scale", "10"]);
    let under = |changes: Option<Changes>| -> Round<'_> {
        Box::new(move || {
            changes.iter().for_each(|changes| runtime.block_on(changes.install(pool)).unwrap());
            let report = pgbench(&[
                "--builtin",
                "simple-update",
                "--client",
                "8",
                "--time",
                "3",
                "--protocol",
                "prepared",
            ]);
            changes.iter().for_each(|changes| runtime.block_on(changes.uninstall(pool)).unwrap());
            report
                .lines()
                .find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok())
                .unwrap()
        })
    };
    let accounts = Changes::table("pgbench_accounts").key("aid");
    let [bare, notifying, polled] =
        interleave(3, [None, Some(accounts.clone()), Some(accounts.polling_only())].map(under));
    header(&["Triggers", "Transactions a second", "Share of those without"]);
    println!("| none | {:.0} | 1 |", bare.median());
    for (name, rate) in [("with `NOTIFY`", notifying), ("`polling_only`", polled)] {
        println!("| {name} | {:.0} | {} |", rate.median(), rate.over(&bare));
    }
}
