"""The paper's algorithms as literal NumPy loops over voxels: n outside, k inside."""

import numpy as np
from scipy.linalg import null_space

PT_GRID = np.array([0.001, *np.arange(1, 10) / 10])
AR_GRID = np.arange(101) / 100


def covariance(w, x, n):
    y = np.array([w[k, n] @ x[k] for k in range(len(x))])
    return y @ y.T / x.shape[2]


def iva_cost(w, x):
    subjects, size, voxels = x.shape
    cost = size * subjects / 2 * np.log(2 * np.pi) - sum(np.linalg.slogdet(each)[1] for each in w)
    for n in range(size):
        y, sigma = np.array([w[k, n] @ x[k] for k in range(subjects)]), covariance(w, x, n)
        cost += np.linalg.slogdet(sigma)[1] / 2 + (y * np.linalg.solve(sigma, y)).sum() / voxels / 2
    return cost


def correlation(w, x, references, k, m, n):
    return np.corrcoef(references[m], w[k, n] @ x[k])[0, 1]


def run(x, references, start, method, sweeps, lam=1.0):
    w, (subjects, size, voxels), count = start.copy(), x.shape, len(references)
    pairs = [(k, n) for k in range(subjects) for n in range(count)]
    gamma = 100 if method == "ar-civa" else 3
    alpha, mu = np.zeros((2, subjects, count))
    relaxing = np.zeros((subjects, count), bool)
    eta, costs = 1.0, []
    for _ in range(sweeps):
        cost = iva_cost(w, x)
        if method == "tf-civa":
            for k, n in pairs:
                squares = [correlation(w, x, references, k, n, m) ** 2 for m in range(count)]
                cost += lam / 2 * (sum(squares) - 2 * squares[n])
        elif method != "iva-g":
            cost += (np.maximum(0, alpha) ** 2 - mu**2).sum() / (2 * gamma)
            eps = np.abs([correlation(w, x, references, k, n, n) for k, n in pairs])
            eps = eps.reshape(subjects, count)
            for k, n in pairs:
                mu[k, n] = max(0, alpha[k, n])
                if method == "civa-fixed":
                    rho = 0.5
                elif method == "pt-civa":
                    rho = min(PT_GRID, key=lambda rho, n=n: np.abs(rho - eps[:, n]).min())
                else:
                    above = eps[k, n] < AR_GRID
                    rho = AR_GRID[~above].max() if relaxing[k, n] else AR_GRID[above].min()
                    if mu[k, n] >= 1 or mu[k, n] == 0:
                        relaxing[k, n] = mu[k, n] >= 1
                    mu[k, n] = min(mu[k, n], 1)
                alpha[k, n] = mu[k, n] + gamma * (rho - eps[k, n])
        if costs and cost > costs[-1]:
            eta = max(0.95 * eta, 1e-6)
        costs.append(cost)
        for n in range(size):
            for k in range(subjects):
                y = np.array([w[other, n] @ x[other] for other in range(subjects)])
                d = null_space(np.delete(w[k], n, axis=0))[:, 0]
                gradient = x[k] @ y.T @ np.linalg.inv(covariance(w, x, n))[:, k] / voxels
                gradient -= d / (d @ w[k, n])
                for m in range(count if n < count else 0):
                    b, r = x[k] @ references[m] / voxels, correlation(w, x, references, k, m, n)
                    if method == "tf-civa":
                        gradient += lam * (-1 if m == n else 1) * r * b
                    elif m == n:
                        gradient -= max(0, alpha[k, n]) * np.sign(r) * b
                gradient -= w[k, n] * (w[k, n] @ gradient)
                w[k, n] -= eta * gradient / np.linalg.norm(gradient)
                w[k, n] /= np.linalg.norm(w[k, n])
    return w, np.array(costs)


def assert_same_rows(actual, expected, tolerance):
    signs = np.sign((actual * expected).sum(axis=-1, keepdims=True))
    np.testing.assert_allclose(actual * signs, expected, rtol=0, atol=tolerance)
