"""Settings of the manual. Build it with ``sphinx-build -W docs build/manual``; that needs no network."""

import sys
from pathlib import Path

from acoular_selfcal import __version__

sys.path.insert(0, str(Path(__file__).with_name('_ext')))

project = 'acoular-selfcal'
author = copyright = 'The acoular-selfcal developers'
release = __version__

extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon', 'mathml', 'pages', 'reference']
default_role = 'py:obj'
smartquotes = False
toc_object_entries_show_parents = 'hide'

myst_enable_extensions = ['dollarmath']
myst_fence_as_directive = ['math']
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = 'furo'
html_title = f'{project} {release}'
html_math_renderer = 'mathml'
html_static_path = ['_static']
html_css_files = ['manual.css']
html_copy_source = False
# Excerpts would have to be fetched, which browsers refuse for a site that is opened from a folder.
html_show_search_summary = False
