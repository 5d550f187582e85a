//! From a query's text and history to a prompt, through Jinja templates.

use std::{collections::BTreeMap, io};

use minijinja::{
    AutoEscape, Environment, ErrorKind, UndefinedBehavior, Value, context, syntax::SyntaxConfig,
};

use super::{HistoryItem, Tokenizer, chat};
use crate::{
    Error,
    table::{excerpt, message::Message},
};

const PROMPT: &str = "the prompt";
const VARIABLES: [&str; 2] = ["text", "history"];
const CHAT: &str = "the chat template";
/// A unit is one instruction, or 64 bytes of data that the template makes.
const MAX_FUEL: u64 = 1_000_000;
/// The limit on a template's source, and on its output.
const MAX_BYTES: usize = 1 << 20;

/// What a prompt is made with.
#[derive(Clone, Default)]
pub(crate) struct PromptSettings {
    pub template: Option<String>,
    pub chat: bool,
    /// The variables of the chat template.
    pub variables: BTreeMap<String, serde_json::Value>,
    pub suffix: String,
}

/// What a query gives a prompt.
#[derive(Clone, Copy, Default)]
pub(crate) struct Asked<'a> {
    pub text: &'a str,
    /// If there are any, `text` stands for the content of the last.
    pub messages: &'a [Message],
    pub history: &'a [HistoryItem],
    /// Whether the messages may have control tokens.
    pub is_trusted: bool,
}

pub(crate) struct Prompt {
    template: Template,
    chat: Option<Template>,
    /// The source of the chat template.
    pub chat_source: Option<String>,
    suffix: String,
    pub reads_text: bool,
    pub reads_history: bool,
}

/// Why there is no prompt.
pub(crate) enum PromptError {
    /// Rendering exceeded a limit on work or output, so a shorter history may succeed.
    TooLarge(Error),
    Other(Error),
}

impl Prompt {
    pub fn new(settings: &PromptSettings, tokenizer: &Tokenizer) -> Result<Self, Error> {
        let source = settings.template.as_deref().unwrap_or("{{ text }}");
        let template = Template::prompt(source)?;
        if let Some(name) = template.unknown_variable() {
            let reason = format!("there is no variable `{name}`; there are `text` and `history`");
            return Err(Error::input(format!("{PROMPT}: {reason}")));
        }
        let [reads_text, reads_history] = VARIABLES.map(|name| is_in_code(name, source));
        if !reads_text && !reads_history {
            let reason = "it uses neither {{ text }} nor {{ history }}";
            return Err(Error::input(format!("{PROMPT}: {reason}")));
        }
        let (mut chat, mut chat_source) = (None, None);
        if settings.chat {
            let missing = || Error::input(format!("{CHAT}: {} has none", tokenizer.name()));
            let source =
                chat_source.insert(tokenizer.parts.settings.chat_template()?.ok_or_else(missing)?);
            chat = Some(Template::chat(source, &settings.variables, tokenizer)?);
        }
        Ok(Self {
            template,
            chat,
            chat_source,
            suffix: settings.suffix.clone(),
            reads_text,
            reads_history,
        })
    }

    /// With `trim`, space around the prompt is dropped.
    pub fn encode(
        &self,
        asked: Asked,
        trim: bool,
        tokenizer: &Tokenizer,
    ) -> Result<Vec<u32>, PromptError> {
        let is_trusted = asked.is_trusted && !asked.messages.is_empty();
        // Messages may be a whole prompt, whose control tokens must not turn into text unseen.
        for message in asked.messages.iter().filter(|_| !is_trusted) {
            if let Some(token) =
                tokenizer.control_token_in(&message.content).map_err(PromptError::Other)?
            {
                let reason = format!(
                    "a message has the control token {token}: give --trusted-prompts if messages \
                     come from a trusted caller"
                );
                return Err(PromptError::Other(Error::input(format!("{PROMPT}: {reason}"))));
            }
        }
        let plain = self.render(
            asked,
            asked.history.iter().map(|item| &item.plain).collect(),
            &str::to_owned,
        )?;
        let masked = asked.history.iter().map(|item| &item.masked).collect();
        let mask = |text: &str| if is_trusted { text.into() } else { tokenizer.mask(text) };
        // A twin that fails vouches for no control token, and a prompt without any needs none.
        let masked = self.render(asked, masked, &mask).unwrap_or_default();
        let tokens = match trim {
            true => tokenizer.encode_masked(plain.trim(), masked.trim()),
            false => tokenizer.encode_masked(&plain, &masked),
        };
        let tokens = tokens.map_err(PromptError::Other)?;
        // A chat template writes the start token itself.
        Ok(if self.chat.is_some() { tokens } else { tokenizer.frame(&tokens) })
    }

    fn render(
        &self,
        asked: Asked,
        history: Value,
        spell: &dyn Fn(&str) -> String,
    ) -> Result<String, PromptError> {
        let mut prompt = self.template.render(context! { text => spell(asked.text), history })?;
        if let Some(chat) = &self.chat {
            let turn = |role: &str, content: String| {
                Value::from_pairs([("role", role), ("content", &content)])
            };
            let (role, earlier) = asked
                .messages
                .split_last()
                .map_or(("user", &[][..]), |(last, earlier)| (&last.role, earlier));
            let mut messages =
                Vec::from_iter(earlier.iter().map(|it| turn(&it.role, spell(&it.content))));
            messages.push(turn(role, prompt));
            prompt = chat.render(context! { messages })?;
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
    fn prompt(source: &str) -> Result<Self, Error> {
        let mut environment = Environment::new();
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        let syntax = SyntaxConfig::builder().keep_trailing_newline(true).build();
        Self::compile(environment, syntax, PROMPT, source)
    }

    /// Compiles the checkpoint's chat template, set up as `apply_chat_template` does it.
    fn chat(
        source: &str,
        variables: &BTreeMap<String, serde_json::Value>,
        tokenizer: &Tokenizer,
    ) -> Result<Self, Error> {
        // A misspelled variable would give another prompt in silence.
        let has_word = |name: &String| {
            source.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == name)
        };
        if let Some(name) = variables.keys().find(|name| !has_word(name) || *name == "messages") {
            let reason = format!("it has no variable {} to set", excerpt(name));
            return Err(Error::input(format!("{CHAT}: {reason}")));
        }
        let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build();
        let environment = chat::environment(source, variables, tokenizer)?;
        Self::compile(environment, syntax, CHAT, &chat::without_generation_marks(source))
    }

    fn compile(
        mut environment: Environment<'static>,
        syntax: Result<SyntaxConfig, minijinja::Error>,
        name: &'static str,
        source: &str,
    ) -> Result<Self, Error> {
        if source.len() > MAX_BYTES {
            let reason = format!("it has {} bytes; the limit is {MAX_BYTES}", source.len());
            return Err(Error::input(format!("{name}: {reason}")));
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
        Err(PromptError::TooLarge(Error::input(format!("{}: {reason}", self.name))))
    }
}

fn explain(name: &'static str, error: &minijinja::Error) -> Error {
    let mut reason = error.kind().to_string();
    reason.extend(error.detail().map(|detail| format!(": {detail}")));
    let place = error.template_source().zip(error.range()).and_then(|(source, at)| source.get(at));
    reason.extend(place.map(|place| format!(", at {}", excerpt(place))));
    reason.extend(error.line().map(|line| format!(" on line {line}")));
    Error::input(format!("{name}: {reason}"))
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
