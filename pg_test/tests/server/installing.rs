//! The ways to install, each tried on a server that lacks the extension.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use pg_test::{Installation, Server, make, repository, succeed};

use crate::docs::run_page;
use crate::support::SERVER;

/// Runs the README's example after `install` has put the extension under a new root.
fn try_out(install: impl FnOnce(&Installation)) {
    let installation = Arc::new(Installation::without_extension(Installation::default_pg_config()));
    let server = Server::new(&installation, &[]);
    assert!(server.connect("postgres").try_rows("CREATE EXTENSION pg_regram").is_err());
    install(&installation);
    run_page(&server, "README.md", "");
}

#[test]
fn from_the_packages() {
    let made = make(repository(), &Installation::default_pg_config(), ["package"]);
    let package = |ending: &str| {
        repository()
            .join(made.split([' ', '\'', '\n']).find(|word| word.ends_with(ending)).unwrap())
    };
    try_out(|to| {
        drop(succeed(
            Command::new("tar").arg("-xf").arg(package(".tar.gz")).arg("-C").arg(&to.root),
        ))
    });
    if Path::new("/etc/debian_version").exists() {
        try_out(|to| {
            drop(succeed(
                Command::new("dpkg-deb").arg("--extract").arg(package(".deb")).arg(&to.root),
            ))
        });
    }
}

#[test]
#[ignore = "builds everything anew: make test-versions"]
fn from_a_fresh_clone() {
    try_out(|to| {
        let clone = to.home.join("clone");
        succeed(
            Command::new("git")
                .arg("clone")
                .arg(format!("file://{}", repository().display()))
                .arg(&clone),
        );
        make(&clone, &to.pg_config, ["install", &format!("DESTDIR={}", to.root.display())]);
    });
}

#[test]
fn installcheck_passes() {
    let (host, port) = (SERVER.installation.home.display(), SERVER.port);
    let server = [format!("PGHOST={host}"), format!("PGPORT={port}"), "PGUSER=postgres".to_owned()];
    make(
        repository(),
        &SERVER.installation.pg_config,
        server.into_iter().chain(["installcheck".to_owned()]),
    );
}
