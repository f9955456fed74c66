"""`awarejax explore`: a sweep or a store in the browser.

A source (`live` or `stored`) turns a view into pictures. A `page` lets the user change the view.
"""
