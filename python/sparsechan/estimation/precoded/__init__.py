"""Channels whose precoder changes from block to block. Only a block's own pilots say anything about its channel."""
