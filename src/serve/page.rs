//! The page at `/`.

use axum::{Router, http::header, routing::get};

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 15] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/address.js", SCRIPT, include_str!("page/address.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/form.js", SCRIPT, include_str!("page/form.js")),
    ("/history.js", SCRIPT, include_str!("page/history.js")),
    ("/item.js", SCRIPT, include_str!("page/item.js")),
    ("/matches.js", SCRIPT, include_str!("page/matches.js")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/problem.js", SCRIPT, include_str!("page/problem.js")),
    ("/repeats.js", SCRIPT, include_str!("page/repeats.js")),
    ("/results.js", SCRIPT, include_str!("page/results.js")),
    ("/sign-in.js", SCRIPT, include_str!("page/sign-in.js")),
    ("/tree.js", SCRIPT, include_str!("page/tree.js")),
];

/// Nothing from elsewhere, nothing inline, and no way for a script to turn text into markup.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, content)))
    })
}
