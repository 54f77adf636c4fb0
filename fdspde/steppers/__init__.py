"""Time steppers: each file has one scheme, written as a formula in the operator algebra.

"The paper" is Das, Guo and Loeper, *On Stochastic Partial Differential Equations and their
applications to Derivative Pricing through a conditional Feynman-Kac formula*.
"""
