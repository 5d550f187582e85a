"""Records what `apply_chat_template` makes of some templates and chats. See `templates.rs`.

Run it with transformers 5.
"""

import json
from pathlib import Path

import transformers as hf

HERE = Path(__file__).parent
TURNS = "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}"
TEMPLATES = [
    (
        "{% for m in messages %}\n  {%- if m.role == 'assistant' %}\n    {% generation %}\n"
        "{{ m.content }}{% set seen = 1 %}\n    {%- endgeneration -%}\n{{ seen }}\n"
        "  {% else %}\n{{ m.content }}\n  {% endif %}\n{% endfor %}generation\n"
    ),
    "{% if tools is iterable and tools | length %}tools{% endif %}" + TURNS,
    "{{ documents is not none }} {{ documents is defined }} {{ documents }}" + TURNS,
    "{{ other is iterable }} {{ other | length }} {{ 'a' is sequence }} {{ 1 is sequence }}"
    + TURNS,
    "{{ messages | tojson }}",
    "{{ messages[-1].content | tojson(ensure_ascii=true) }} {{ [1, 2.5, none, true] | tojson }}",
    "{{ {'z': messages, 'a': [], 'm': {}} | tojson(indent=2) }}",
    "{{ messages | tojson(separators=(',', ':'), sort_keys=true) }}",
    "{{ bos_token is defined }} {{ eos_token }} {{ add_generation_prompt }}" + TURNS,
    "{% if enable_thinking is false %}quick {{ style.tone }} {{ style.size + 1 }}{% endif %}"
    + TURNS,
]
VARIABLES = {"enable_thinking": False, "style": {"size": 2, "tone": "dry"}}
QUESTION = {"role": "user", "content": "Mugs & <b>cups</b>, 'caf\u00e9' \"\U0001f375\"?\n"}
CHATS = [
    [QUESTION],
    [
        {"role": "system", "content": "Name an item."},
        {"role": "user", "content": "tea"},
        {"role": "assistant", "content": "mug"},
        QUESTION,
    ],
]

tokenizer = hf.AutoTokenizer.from_pretrained(HERE / "../cases/layouts/tiny")
cases = []
for template in TEMPLATES:
    variables = {name: value for name, value in VARIABLES.items() if name in template}
    prompts = [
        tokenizer.apply_chat_template(
            chat, chat_template=template, tokenize=False, add_generation_prompt=True, **variables
        )
        for chat in CHATS
    ]
    cases.append({"template": template, "variables": variables, "prompts": prompts})
text = json.dumps({"chats": CHATS, "cases": cases}, indent=1)
(HERE / "data/chat_templates.json").write_text(text + "\n")
