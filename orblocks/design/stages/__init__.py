"""Stages that wrap a finished law: observer, anti-windup, sampler and allocator. None of them knows another."""
