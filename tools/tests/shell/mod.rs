//! Runs the binary as a user does.

use std::fs;
use std::process::Command;

use assert_cmd::assert::OutputAssertExt;
use tempfile::TempDir;

/// A directory to run one subcommand in. Its arguments are split at spaces.
pub(crate) struct Shell(pub(crate) TempDir, &'static str);

impl Shell {
    pub(crate) fn of(subcommand: &'static str) -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), subcommand)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    pub(crate) fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_nvtier"));
        command.current_dir(&self.0).arg(self.1).args(arguments.split_whitespace());
        command
    }

    /// The output of a command that must succeed without a word on standard error.
    pub(crate) fn run(&self, arguments: &str) -> String {
        let done = self.command(arguments).assert().success().stderr("");
        String::from_utf8(done.get_output().stdout.clone()).unwrap()
    }

    /// Asserts that a command ends with `status` and one line that contains `words`.
    #[track_caller]
    pub(crate) fn complains(&self, arguments: &str, status: i32, words: &str) {
        let done = self.command(arguments).assert().code(status);
        let message = String::from_utf8_lossy(&done.get_output().stderr);
        assert!(message.lines().count() == 1 && message.contains(words), "{arguments}: {message}");
    }
}
