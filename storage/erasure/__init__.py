"""`ldpstream forget`: takes users out of private/.

Start with `forget.py`. `user_list.py` reads the list of users, and recognizes them in cells and in raw text. What
remains of them is in `tables/marks.py`.
"""
