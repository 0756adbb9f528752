//! Runs a JavaScript codec in QuickJS, which is given no files, network, timers or modules.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use rquickjs::context::{EvalOptions, intrinsic};
use rquickjs::convert::List;
use rquickjs::{
    CatchResultExt, CaughtError, Coerced, Context, Ctx, Function, Object, Persistent, Runtime,
};

use super::json::Tools;
use super::json_parser;
use super::keys::Own;
use super::output::Output;
use super::records;
use crate::reading::Note;

/// Well within the 2 MiB of a handler's thread.
const STACK_BYTES: usize = 512 << 10;

type Intrinsics = (
    intrinsic::Date,
    intrinsic::Eval,
    intrinsic::RegExpCompiler,
    intrinsic::RegExp,
    intrinsic::Json,
    intrinsic::Proxy,
    intrinsic::MapSet,
    intrinsic::TypedArrays,
);

#[derive(Debug, Clone)]
pub struct Script {
    pub source: String,
    pub most_bytes: usize,
    /// For one message, by `stopwatch`. Nothing else here depends on that clock.
    pub longest: Duration,
    pub stopwatch: fn() -> Duration,
}

impl Script {
    /// Whether it compiles, runs and defines its function.
    pub fn check(&self) -> Result<(), String> {
        let engine = Engine::start(self)?;
        engine.run(self, |_, harness| harness.get::<_, Function<'_>>("check")?.call(()))
    }
}

pub(super) struct Engine {
    /// Dropped first, since it must not outlive the context.
    harness: Option<Persistent<Object<'static>>>,
    context: Context,
    deadline: Rc<Cell<Duration>>,
    /// After running out of time or memory, it may be left in any state.
    is_spent: Cell<bool>,
}

impl Engine {
    fn start(script: &Script) -> Result<Self, String> {
        let runtime = Runtime::new().map_err(|error| error.to_string())?;
        runtime.set_memory_limit(script.most_bytes);
        runtime.set_max_stack_size(STACK_BYTES);
        let deadline = Rc::new(Cell::new(Duration::MAX));
        let (due, stopwatch) = (Rc::clone(&deadline), script.stopwatch);
        runtime.set_interrupt_handler(Some(Box::new(move || stopwatch() > due.get())));
        let context = Context::custom::<Intrinsics>(&runtime).map_err(|error| error.to_string())?;
        let mut engine = Self { harness: None, context, deadline, is_spent: false.into() };
        // The script starts on the first line, so that errors name its own lines.
        let entries = ["decodeUplink", "Decoder", "Decode"]
            .map(|name| format!("typeof {name} == 'function' && {name}"));
        let source =
            format!("(function () {{ {}\n;return [{}] }})", script.source, entries.join(", "));
        let harness = engine.guarded(script, |context| {
            let eval = |source: &str, name: &str| {
                let mut options = EvalOptions::default();
                (options.strict, options.filename) = (false, Some(name.into()));
                context.eval_with_options::<Function<'_>, _>(source, options)
            };
            eval(include_str!("buffer.js"), "buffer")?.call::<_, ()>(())?;
            let harness: Object<'_> =
                eval(include_str!("harness.js"), "harness")?.call((eval(&source, "script")?,))?;
            Ok(Persistent::save(context, harness))
        });
        engine.harness = Some(harness?);
        Ok(engine)
    }

    fn run<T>(
        &self,
        script: &Script,
        work: impl for<'js> FnOnce(&Ctx<'js>, Object<'js>) -> rquickjs::Result<T>,
    ) -> Result<T, String> {
        self.deadline.set((script.stopwatch)() + script.longest);
        self.guarded(script, |context| {
            work(context, self.harness.clone().ok_or(rquickjs::Error::Unknown)?.restore(context)?)
        })
    }

    fn guarded<T>(
        &self,
        script: &Script,
        work: impl for<'js> FnOnce(&Ctx<'js>) -> rquickjs::Result<T>,
    ) -> Result<T, String> {
        let outcome = self.context.with(|context| work(&context).catch(&context).map_err(describe));
        outcome.map_err(|cause| {
            let limit = if (script.stopwatch)() > self.deadline.get() {
                format!("the script ran for over {:?} (limits.script_time)", script.longest)
            } else if cause.contains("out of memory") || cause == "null" {
                format!("the script needs over {} bytes (limits.script_memory)", script.most_bytes)
            } else {
                return format!("the script failed: {cause}");
            };
            self.is_spent.set(true);
            limit
        })
    }
}

fn describe(error: CaughtError<'_>) -> String {
    let text = match error {
        CaughtError::Error(error) => error.to_string(),
        CaughtError::Value(value) => {
            value.get::<Coerced<String>>().map(|text| text.0).unwrap_or_default()
        }
        CaughtError::Exception(exception) => {
            let stack = exception.stack().unwrap_or_default();
            let place = stack
                .split_once("script:")
                .and_then(|(_, rest)| rest.split([':', ')', '\n']).next());
            exception.message().unwrap_or_default()
                + &place.map(|line| format!(", at line {line}")).unwrap_or_default()
        }
    };
    text.chars().take(300).collect()
}

/// Gives a frame to the type's script, and returns its data as JSON.
pub(super) fn call(
    script: &Script,
    bytes: &[u8],
    port: f64,
    tools: &mut Tools,
    out: &mut Output<'_>,
) -> Result<String, String> {
    let engine = tools.engine.take().map_or_else(|| Engine::start(script), Ok)?;
    let called = engine.run(script, |context, harness| {
        let (input, variables) = (Object::new(context.clone())?, Object::new(context.clone())?);
        for (key, value) in out.payload.tags {
            variables.set(*key, *value)?;
        }
        input.set("bytes", bytes)?;
        input.set("text", str::from_utf8(bytes).ok())?;
        input.set("fPort", port)?;
        input.set("variables", variables)?;
        let arrival = (out.payload.arrival / 1_000_000) as f64;
        harness.get::<_, Function<'_>>("decode")?.call::<_, List<(String, bool)>>((input, arrival))
    });
    tools.engine = Some(engine).filter(|engine| !engine.is_spent.get());
    let List((data, warns)) = called?;
    if warns {
        out.note(Note::ScriptWarning);
    }
    Ok(data)
}

/// Decodes a payload that is a frame by itself. Its port is the topic's `{f_port}`, or 1.
pub(super) fn decode(
    script: &Script,
    bytes: &[u8],
    tools: &mut Tools,
    out: &mut Output<'_>,
) -> Result<(), String> {
    let port = out.payload.tag("f_port").and_then(|port| port.parse().ok()).unwrap_or(1.0);
    let (text, mut nodes) = (call(script, bytes, port, tools, out)?, Vec::new());
    let data = json_parser::parse(&text, 0, out.options.limits.depth, &mut nodes)?;
    out.begin();
    records::all(data, &mut tools.key, out, &mut Own::emit)
}
