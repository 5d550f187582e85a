//! From a query's text and history to a prompt, through Jinja templates.

use std::{fmt::Write as _, io, time::SystemTime};

use chrono::{DateTime, Utc};
use minijinja::{
    AutoEscape, Environment, Error, ErrorKind, UndefinedBehavior, Value, context,
    syntax::SyntaxConfig,
};

use super::{HistoryItem, TextError, Tokenizer};
use crate::table::excerpt;

const PROMPT: &str = "the prompt";
const VARIABLES: [&str; 2] = ["text", "history"];
const CHAT: &str = "the chat template";
/// A unit is one instruction, or 64 bytes of data that the template makes.
const MAX_FUEL: u64 = 1_000_000;
/// The limit on a template's source, and on its output.
const MAX_BYTES: usize = 1 << 20;

pub(crate) struct Prompt {
    template: Template,
    chat: Option<Template>,
    /// The text of that template.
    pub chat_source: Option<String>,
    suffix: String,
    pub reads_text: bool,
    pub reads_history: bool,
}

/// Why there is no prompt.
pub(crate) enum PromptError {
    /// It passed a limit on work or output, so a shorter history may do.
    TooLarge(TextError),
    Other(TextError),
}

impl Prompt {
    pub fn new(
        template: &str,
        chat: bool,
        suffix: &str,
        tokenizer: &Tokenizer,
    ) -> Result<Self, TextError> {
        let (source, template) = (template, Template::prompt(template)?);
        if let Some(name) = template.unknown_variable() {
            let reason = format!("there is no variable `{name}`; there are `text` and `history`");
            return Err(TextError::Template { name: PROMPT, reason });
        }
        let [reads_text, reads_history] = VARIABLES.map(|name| is_in_code(name, source));
        if !reads_text && !reads_history {
            let reason = "it uses neither {{ text }} nor {{ history }}".into();
            return Err(TextError::Template { name: PROMPT, reason });
        }
        let chat = chat.then(|| Template::chat(tokenizer)).transpose()?;
        let chat_source =
            if chat.is_some() { tokenizer.parts.settings.chat_template()? } else { None };
        Ok(Self { template, chat, chat_source, suffix: suffix.into(), reads_text, reads_history })
    }

    /// With `trim`, space around the prompt is dropped.
    pub fn encode(
        &self,
        text: &str,
        history: &[HistoryItem],
        trim: bool,
        tokenizer: &Tokenizer,
    ) -> Result<Vec<u32>, PromptError> {
        let plain = self.render(text, history.iter().map(|item| &item.plain).collect())?;
        let masked = history.iter().map(|item| &item.masked).collect();
        // A twin that fails vouches for no control token, and a prompt without any needs none.
        let masked = self.render(&tokenizer.mask(text), masked).unwrap_or_default();
        let tokens = match trim {
            true => tokenizer.encode_masked(plain.trim(), masked.trim()),
            false => tokenizer.encode_masked(&plain, &masked),
        };
        let tokens = tokens.map_err(PromptError::Other)?;
        // A chat template writes the start token itself.
        Ok(if self.chat.is_some() { tokens } else { tokenizer.frame(&tokens) })
    }

    fn render(&self, text: &str, history: Value) -> Result<String, PromptError> {
        let mut prompt = self.template.render(context! { text, history })?;
        if let Some(chat) = &self.chat {
            let messages = vec![context! { role => "user", content => prompt }];
            prompt =
                chat.render(context! { messages, add_generation_prompt => true, tools => () })?;
        }
        Ok(prompt + &self.suffix)
    }
}

/// Whether a valid template has the variable `name` in its code, and not only in its text.
///
/// MiniJinja's own list of variables misses `history[-20:]`. So this spoils each whole word `name`
/// with a character that only text may have, and asks if the template still compiles.
fn is_in_code(name: &str, source: &str) -> bool {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut spoiled = source.to_owned();
    for (at, _) in source.match_indices(name) {
        let (before, after) = (&source[..at], &source[at + name.len()..]);
        if !before.ends_with(is_in_word) && !before.ends_with('.') && !after.starts_with(is_in_word)
        {
            spoiled.replace_range(at..=at, "$");
        }
    }
    Template::prompt(&spoiled).is_err()
}

struct Template {
    environment: Environment<'static>,
    name: &'static str,
}

impl Template {
    /// Every space and line break counts, and using what does not exist is an error.
    fn prompt(source: &str) -> Result<Self, TextError> {
        let mut environment = Environment::new();
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        let syntax = SyntaxConfig::builder().keep_trailing_newline(true).build();
        Self::compile(environment, syntax, PROMPT, source)
    }

    /// The checkpoint's own, set up as `apply_chat_template` does it.
    fn chat(tokenizer: &Tokenizer) -> Result<Self, TextError> {
        let files = &tokenizer.parts.settings;
        let missing =
            || TextError::Template { name: CHAT, reason: format!("{} has none", tokenizer.name()) };
        let source = files.chat_template()?.ok_or_else(missing)?;
        let mut environment = Environment::new();
        for role in ["bos_token", "eos_token", "pad_token", "unk_token"] {
            if source.contains(role)
                && let Some(token) = files.special_token(role)?
            {
                environment.add_global(role, token);
            }
        }
        environment.add_function("raise_exception", |message: String| -> Result<Value, Error> {
            Err(Error::new(ErrorKind::InvalidOperation, message))
        });
        environment.add_function("strftime_now", strftime_now);
        let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build();
        Self::compile(environment, syntax, CHAT, &source)
    }

    fn compile(
        mut environment: Environment<'static>,
        syntax: Result<SyntaxConfig, Error>,
        name: &'static str,
        source: &str,
    ) -> Result<Self, TextError> {
        if source.len() > MAX_BYTES {
            let reason = format!("it has {} bytes; the limit is {MAX_BYTES}", source.len());
            return Err(TextError::Template { name, reason });
        }
        environment.set_syntax(syntax.map_err(|error| explain(name, &error))?);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment
            .set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
        environment.set_fuel(Some(MAX_FUEL));
        // Python's Jinja reads every kind of line break as `\n`.
        let added = environment.add_template_owned(name, source.replace("\r\n", "\n"));
        added.map_err(|error| explain(name, &error))?;
        Ok(Self { environment, name })
    }

    /// A variable that the template surely lacks. Rendering finds the others.
    fn unknown_variable(&self) -> Option<String> {
        let template = self.environment.get_template(self.name).ok()?;
        // MiniJinja's list also has a variable that is set inside an `if`, and read after it.
        let mut tags = template.source().split("{%").skip(1);
        if tags.any(|tag| tag.trim_start_matches(['-', '+']).trim_start().starts_with("set")) {
            return None;
        }
        let is_global = |name: &str| self.environment.globals().any(|(global, _)| global == name);
        let names = template.undeclared_variables(false).into_iter();
        names.filter(|name| !VARIABLES.contains(&name.as_str()) && !is_global(name)).min()
    }

    fn render(&self, variables: Value) -> Result<String, PromptError> {
        let mut output = Bounded(Vec::new());
        let template = self.environment.get_template(self.name);
        let Err(error) =
            template.and_then(|it| it.render_captured_to(variables, &mut output).map(drop))
        else {
            return Ok(String::from_utf8_lossy(&output.0).into_owned());
        };
        let reason = match error.kind() {
            ErrorKind::OutOfFuel => {
                format!("it takes more than {MAX_FUEL} steps, which is the limit")
            }
            ErrorKind::WriteFailure => {
                format!("it gives more than {MAX_BYTES} bytes, which is the limit")
            }
            _ => return Err(PromptError::Other(explain(self.name, &error))),
        };
        Err(PromptError::TooLarge(TextError::Template { name: self.name, reason }))
    }
}

fn explain(name: &'static str, error: &Error) -> TextError {
    let mut reason = error.kind().to_string();
    reason.extend(error.detail().map(|detail| format!(": {detail}")));
    let place = error.template_source().zip(error.range()).and_then(|(source, at)| source.get(at));
    reason.extend(place.map(|place| format!(", at {}", excerpt(place))));
    reason.extend(error.line().map(|line| format!(" on line {line}")));
    TextError::Template { name, reason }
}

/// Llama 3's chat template puts the date into its system message.
fn strftime_now(format: &str) -> Result<String, Error> {
    let (now, mut text) = (DateTime::<Utc>::from(SystemTime::now()), String::new());
    match write!(text, "{}", now.format(format)) {
        Ok(()) => Ok(text),
        Err(_) => Err(Error::new(ErrorKind::InvalidOperation, "the date's format is not valid")),
    }
}

/// Takes up to [`MAX_BYTES`].
struct Bounded(Vec<u8>);

impl io::Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.extend(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
