//! Progress on stderr: only at a terminal, only once the work has taken a moment, and gone after.

use std::io::IsTerminal;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::interrupt;

const DELAY: Duration = Duration::from_millis(300);
const FRAME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Progress(Option<Shown>);

struct Shown {
    bar: ProgressBar,
    /// Dropping it stops the thread that draws.
    running: mpsc::Sender<()>,
    drawer: JoinHandle<()>,
}

impl Progress {
    pub fn spinner(task: &str) -> Self {
        Self::start(task, None, "{spinner} {prefix} ({elapsed}) {msg}")
    }

    /// Shows a spinner for as long as `work` takes.
    pub fn during<T>(task: &str, work: impl FnOnce() -> T) -> T {
        let _spinner = Self::spinner(task);
        work()
    }

    pub fn rows(task: &str, total: Option<u64>) -> Self {
        Self::measured(task, total, "{human_pos} rows")
    }

    pub fn bytes(task: &str, total: Option<u64>) -> Self {
        Self::measured(task, total, "{bytes}")
    }

    pub fn bar(&self) -> Option<&ProgressBar> {
        self.0.as_ref().map(|shown| &shown.bar)
    }

    pub fn advance(&self, amount: u64) {
        if let Some(bar) = self.bar() {
            bar.inc(amount);
        }
    }

    fn measured(task: &str, total: Option<u64>, amount: &str) -> Self {
        let template = match total {
            Some(_) => {
                format!("{{prefix}} [{{bar:25}}] {{percent}}%, {amount}, {{eta}} left {{msg}}")
            }
            None => format!("{{spinner}} {{prefix}}: {amount} ({{elapsed}}) {{msg}}"),
        };
        Self::start(task, total, &template)
    }

    fn start(task: &str, total: Option<u64>, template: &str) -> Self {
        if !std::io::stderr().is_terminal() {
            return Self(None);
        }
        let style = ProgressStyle::with_template(template)
            .unwrap_or_else(|_| ProgressStyle::default_spinner());
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(style.progress_chars("=> "))
            .with_prefix(task.to_owned());
        let (running, stopped) = mpsc::channel();
        let drawn = bar.clone();
        let drawer = std::thread::Builder::new().spawn(move || draw(&drawn, &stopped));
        Self(drawer.ok().map(|drawer| Shown { bar, running, drawer }))
    }
}

fn draw(bar: &ProgressBar, stopped: &mpsc::Receiver<()>) {
    let lasts = |time| stopped.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
    if lasts(DELAY) {
        bar.set_draw_target(ProgressDrawTarget::stderr());
        while lasts(FRAME) {
            if interrupt::pressed() {
                bar.set_message("- stopping; Ctrl-C again quits at once");
            }
            bar.tick();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(Shown { bar, running, drawer }) = self.0.take() {
            drop(running);
            // A panic in the thread has been printed already, and the work does not depend on it.
            let _ = drawer.join();
            bar.finish_and_clear();
        }
    }
}
