"""The paper's method, for any likelihood. Nothing here knows a mixed model or pandas."""
