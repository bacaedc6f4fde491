"""Closed forms in which the sizes of a net, such as a capacity or a number of servers, stay symbols."""
