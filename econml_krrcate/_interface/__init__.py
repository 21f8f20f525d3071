"""KRRCate and what it shows users: EconML's methods, reports and SHAP values."""
