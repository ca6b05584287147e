from pymanopt.manifolds.product import Product as Product
